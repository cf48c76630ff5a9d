//! `Range` and `If-Range`.

use std::ops::Range;

use super::{representation::Representation, rules::Rules};

/// A `Range` header that names one range of bytes.
pub type ByteRange = s3s::dto::Range;

/// The requested range holds no byte of the object.
#[derive(Debug, PartialEq, Eq)]
pub struct Unsatisfiable {
    /// The `Content-Range` header of the 416 response.
    pub content_range: String,
}

/// The bytes to send with status 206, or `None` if the whole object is to be sent with status 200.
///
/// The range is ignored if `if_range` names another version, so that a resumed download never mixes
/// two versions.
pub fn select_range(
    rules: Rules,
    requested: Option<ByteRange>,
    if_range: Option<&str>,
    object: Representation<'_>,
) -> Result<Option<Range<u64>>, Unsatisfiable> {
    let Some(requested) = requested else {
        return Ok(None);
    };
    if if_range.is_some_and(|validator| !identifies(rules, validator, object)) {
        return Ok(None);
    }
    match requested.check(object.size) {
        Ok(range) if !range.is_empty() => Ok(Some(range)),
        Ok(_) if !rules.refuse_suffix_of_empty_object => Ok(None),
        _ => Err(Unsatisfiable {
            content_range: format!("bytes */{}", object.size),
        }),
    }
}

/// The `Content-Range` header of a 206 response. `range` must not be empty.
pub fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// Whether the ETag or date in `If-Range` is that of `object`.
fn identifies(rules: Rules, validator: &str, object: Representation<'_>) -> bool {
    match rules.parse_date(validator) {
        Some(seconds) => rules.accept_date_in_if_range && seconds == object.modified / 1000,
        None => validator.trim_matches('"') == object.etag,
    }
}
