//! An object's metadata, from the headers of a write and into those of a read.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};
use s3s::header::{X_AMZ_MISSING_META, X_AMZ_TAGGING_COUNT};
use strew_store::{Attributes, Metadata};

use super::{
    call::Call,
    caller::Need,
    canned_acl::Acl,
    error::{Result, refusal, require},
    lock, tagging, wire,
};

/// Stored with an object and served with it.
const STORED: [&str; 7] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
    "x-amz-website-redirect-location",
];
const USER_PREFIX: &str = "x-amz-meta-";
const USER_BYTES: usize = 2 << 10;
const HEADER_BYTES: usize = 8 << 10;

/// Accepted so that clients need no change. There is one tier, which reads back as STANDARD.
const STORAGE_CLASSES: &str =
    "STANDARD REDUCED_REDUNDANCY STANDARD_IA ONEZONE_IA INTELLIGENT_TIERING GLACIER GLACIER_IR DEEP_ARCHIVE";

/// What the call's headers say of the object that it writes at `key`.
pub fn from_request(call: &Call, key: &str) -> Result<Metadata> {
    let mut metadata = Metadata::default();
    for (name, value) in &call.headers {
        let (map, name) = match name.as_str().strip_prefix(USER_PREFIX) {
            Some(name) => (&mut metadata.user, name),
            None if STORED.contains(&name.as_str()) && !value.is_empty() => (&mut metadata.headers, name.as_str()),
            None => continue,
        };
        let value = str::from_utf8(value.as_bytes()).map_err(|_| refusal!(InvalidArgument, "{name} is not UTF-8"))?;
        map.entry(name.to_owned())
            .and_modify(|earlier| *earlier += &format!(",{value}"))
            .or_insert_with(|| value.into());
    }
    drop_aws_chunked(&mut metadata.headers);
    let size = |map: &Attributes| map.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
    require!(size(&metadata.user) <= USER_BYTES, MetadataTooLarge, "user metadata is at most {USER_BYTES} bytes");
    require!(
        size(&metadata.headers) <= HEADER_BYTES,
        MetadataTooLarge,
        "stored headers are at most {HEADER_BYTES} bytes"
    );

    if let Some(class) = call.header("x-amz-storage-class").filter(|class| !class.is_empty()) {
        require!(
            STORAGE_CLASSES.split(' ').any(|known| known == class),
            InvalidStorageClass,
            "{class:?} is no storage class"
        );
    }
    Acl::from_header(call.header("x-amz-acl"))?.store(&mut metadata.attributes);
    metadata.tags = tagging::from_header(call.header("x-amz-tagging").unwrap_or_default())?;
    (metadata.retention, metadata.legal_hold) = lock::from_headers(call)?;
    if metadata.retention.is_some() || metadata.legal_hold.is_some() {
        call.caller.require(Need::Amend, &call.bucket, key)?;
    }
    Ok(metadata)
}

/// `aws-chunked` describes the upload, not the object.
fn drop_aws_chunked(headers: &mut Attributes) {
    let Some(encodings) = headers.get_mut("content-encoding").filter(|value| value.contains("aws-chunked")) else {
        return;
    };
    *encodings =
        encodings.split(',').map(str::trim).filter(|name| *name != "aws-chunked").collect::<Vec<_>>().join(", ");
    if encodings.is_empty() {
        headers.remove("content-encoding");
    }
}

/// Adds the headers that describe an object to any reader.
pub fn describe(metadata: &Metadata, reply: &mut HeaderMap) {
    reply.insert(CONTENT_TYPE, const { HeaderValue::from_static("application/octet-stream") });
    for (name, value) in &metadata.headers {
        if let Some(name) = STORED.into_iter().find(|stored| stored == name) {
            wire::set(reply, name, value.as_bytes());
        }
    }
    // The REST interface can store names that no header can have.
    let mut missing = 0;
    for (name, value) in &metadata.user {
        match HeaderName::try_from(format!("{USER_PREFIX}{name}")) {
            Ok(name) if value.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\t')) => wire::set(reply, name, value),
            Ok(name) => wire::set(reply, name, format!("=?UTF-8?B?{}?=", BASE64_STANDARD.encode(value))),
            Err(_) => missing += 1,
        }
    }
    for (name, count) in [(X_AMZ_MISSING_META, missing), (X_AMZ_TAGGING_COUNT, metadata.tags.len())] {
        if count > 0 {
            reply.insert(name, count.into());
        }
    }
}
