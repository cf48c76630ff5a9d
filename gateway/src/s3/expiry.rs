//! The response headers that say when a lifecycle rule will remove an object or an upload.

use http::HeaderMap;
use s3s::dto::TimestampFormat;
use strew_store::{Bucket, LifecycleRule, Multipart, ObjectInfo};

use super::wire;

/// The earliest time that `due` gives for any rule of the bucket, as an HTTP date, and that rule's
/// id.
fn earliest(
    bucket: &Bucket,
    due: impl Fn(&LifecycleRule) -> Option<i64>,
) -> Option<(String, String)> {
    let (time, id) = bucket
        .config
        .lifecycle
        .iter()
        .filter_map(|rule| Some((due(rule)?, &rule.id)))
        .min()?;
    Some((
        wire::format_time(time, TimestampFormat::HttpDate),
        wire::encode_path(id).into_owned(),
    ))
}

pub fn add_expiration_header(bucket: &Bucket, object: &ObjectInfo, reply: &mut HeaderMap) {
    if let Some((date, id)) = earliest(bucket, |rule| rule.expiry(object)) {
        wire::set(
            reply,
            "x-amz-expiration",
            format!("expiry-date=\"{date}\", rule-id=\"{id}\""),
        );
    }
}

pub fn add_abort_headers(bucket: &Bucket, upload: &Multipart, reply: &mut HeaderMap) {
    if let Some((date, id)) = earliest(bucket, |rule| rule.abort_time(upload)) {
        wire::set(reply, "x-amz-abort-date", date);
        wire::set(reply, "x-amz-abort-rule-id", id);
    }
}
