//! Writes the headers of responses.

use http::{HeaderMap, HeaderName, HeaderValue};
use strew_store::ObjectInfo;

use super::model::{REVISION, revision};
use crate::metadata::add_validators;

/// The headers that say which version of a key this is.
pub fn version_headers(info: &ObjectInfo) -> HeaderMap {
    let mut headers = HeaderMap::new();
    add_validators(&mut headers, info);
    set(&mut headers, "strew-version", info.version);
    set(&mut headers, REVISION, revision(info));
    headers
}

/// Sets a header, unless the name or the value cannot be sent in one.
pub fn set(headers: &mut HeaderMap, name: &str, value: impl ToString) {
    if let (Ok(name), Ok(value)) = (
        HeaderName::try_from(name),
        HeaderValue::from_bytes(value.to_string().as_bytes()),
    ) {
        let _ = headers.try_insert(name, value);
    }
}
