//! Writes an object's metadata into the headers of a response.

use std::time::{Duration, UNIX_EPOCH};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONTENT_TYPE, ETAG, IntoHeaderName, LAST_MODIFIED},
};
use strew_store::{Metadata, Millis, ObjectInfo};

use super::{
    names::{self, USER_PREFIX},
    rules::Rules,
};

const DEFAULT_CONTENT_TYPE: &str = "application/octet-stream";

pub fn content_type(metadata: &Metadata) -> &str {
    metadata
        .headers
        .get("content-type")
        .map_or(DEFAULT_CONTENT_TYPE, String::as_str)
}

/// Adds `ETag` and `Last-Modified`.
pub fn add_validators(response: &mut HeaderMap, object: &ObjectInfo) {
    insert_if_valid(response, ETAG, &format!("\"{}\"", object.etag));
    insert_if_valid(response, LAST_MODIFIED, &http_date(object.modified));
}

/// Adds the stored headers, a `Content-Type` in any case, and the user metadata.
///
/// Returns how many entries of user metadata were left out because no header can have their name.
pub fn add_stored_headers(rules: Rules, response: &mut HeaderMap, metadata: &Metadata) -> usize {
    response.insert(
        CONTENT_TYPE,
        const { HeaderValue::from_static(DEFAULT_CONTENT_TYPE) },
    );
    for (name, value) in &metadata.headers {
        if let Some(name) = names::stored(name) {
            insert_if_valid(response, name, value);
        }
    }
    let mut omitted = 0;
    for (name, value) in &metadata.user {
        let Ok(name) = HeaderName::try_from(format!("{USER_PREFIX}{name}")) else {
            omitted += 1;
            continue;
        };
        if rules.encode_non_ascii
            && !value
                .bytes()
                .all(|byte| matches!(byte, b' '..=b'~' | b'\t'))
        {
            insert_if_valid(
                response,
                name,
                &format!("=?UTF-8?B?{}?=", BASE64_STANDARD.encode(value)),
            );
        } else {
            insert_if_valid(response, name, value);
        }
    }
    omitted
}

pub fn http_date(time: Millis) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(time.max(0) as u64))
}

fn insert_if_valid(response: &mut HeaderMap, name: impl IntoHeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) {
        response.insert(name, value);
    }
}
