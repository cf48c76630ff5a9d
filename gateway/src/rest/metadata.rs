//! An object's metadata as HTTP headers, in and out. It is stored as S3 stores it, so each door reads the other's.

use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};
use strew_store::{Metadata, Millis, ObjectInfo};

use super::{
    model::{REVISION, revision},
    problem::{Problem, Result},
};

const USER: &str = "x-amz-meta-";
const STORED: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
/// Names and values together. These are S3's limits, so that its clients can copy any object.
const USER_BYTES: usize = 2 << 10;
const STORED_BYTES: usize = 8 << 10;

pub fn from_headers(key: &str, headers: &HeaderMap) -> Result<Metadata> {
    from_pairs(key, headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())))
}

/// Picks the metadata out of pairs with lower-case names. Without a content type, the key's extension gives one.
pub fn from_pairs<'a>(key: &str, pairs: impl Iterator<Item = (&'a str, &'a [u8])>) -> Result<Metadata> {
    let mut metadata = Metadata::default();
    for (name, value) in pairs {
        let (map, entry) = match name.strip_prefix(USER) {
            Some(entry) => (&mut metadata.user, entry),
            None if STORED.contains(&name) && !value.is_empty() => (&mut metadata.headers, name),
            None => continue,
        };
        let sendable =
            !entry.is_empty() && HeaderName::try_from(name).is_ok() && HeaderValue::from_bytes(value).is_ok();
        let Some(value) = str::from_utf8(value).ok().filter(|_| sendable) else {
            return Err(Problem::invalid(format_args!("{name:?} must be a header name with one line of UTF-8")));
        };
        map.entry(entry.into()).and_modify(|earlier| *earlier += &format!(",{value}")).or_insert_with(|| value.into());
    }
    for (what, map, limit) in
        [("user metadata", &metadata.user, USER_BYTES), ("headers", &metadata.headers, STORED_BYTES)]
    {
        if map.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > limit {
            return Err(Problem::invalid(format_args!("an object has at most {limit} bytes of {what}")));
        }
    }
    if let Some(guess) = mime_guess::from_path(key).first_raw() {
        metadata.headers.entry("content-type".into()).or_insert_with(|| guess.into());
    }
    Ok(metadata)
}

pub fn content_type(metadata: &Metadata) -> &str {
    metadata.headers.get("content-type").map_or("application/octet-stream", String::as_str)
}

/// The headers that say which write of a key this is.
pub fn identity(info: &ObjectInfo) -> HeaderMap {
    let mut headers = HeaderMap::new();
    set(&mut headers, "etag", format!("\"{}\"", info.etag));
    set(&mut headers, "last-modified", http_date(info.modified));
    set(&mut headers, "strew-version", info.version);
    set(&mut headers, REVISION, revision(info));
    headers
}

pub fn describe(headers: &mut HeaderMap, metadata: &Metadata) {
    for (name, value) in &metadata.headers {
        set(headers, name, value);
    }
    set(headers, "content-type", content_type(metadata));
    for (name, value) in &metadata.user {
        set(headers, &format!("{USER}{name}"), value);
    }
}

/// Leaves out what no header can hold. An S3 form upload can store that, and listings still show it.
pub fn set(headers: &mut HeaderMap, name: &str, value: impl ToString) {
    if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value.to_string().as_bytes())) {
        let _ = headers.try_insert(name, value);
    }
}

pub fn http_date(time: Millis) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(time.max(0) as u64))
}
