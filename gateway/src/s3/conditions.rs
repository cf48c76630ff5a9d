//! Conditional requests.

use http::HeaderMap;
use strew_store::{Conditions, Error, ObjectInfo};

use super::{
    error::{Result, require},
    wire,
};

/// The names of If-Match, If-Unmodified-Since, If-None-Match and If-Modified-Since.
pub struct Names([&'static str; 4]);

pub const OF_READ: Names = Names(["if-match", "if-unmodified-since", "if-none-match", "if-modified-since"]);
pub const OF_COPY_SOURCE: Names = Names([
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
]);

/// Whether the client lacks `object`, by RFC 9110's order: an ETag overrules the date that goes with it.
pub fn is_news(headers: &HeaderMap, names: &Names, object: &ObjectInfo) -> Result<bool> {
    let [if_match, unmodified_since, if_none_match, modified_since] =
        names.0.map(|name| wire::header(headers, name).filter(|value| !value.is_empty()));
    let is_newer = |date| wire::parse_http_date(date).map(|time| object.modified / 1000 > time / 1000);
    let lists = |tags: &str, weak: bool| {
        let mut tags = tags.split(',').map(str::trim).map(|tag| tag.strip_prefix("W/").filter(|_| weak).unwrap_or(tag));
        tags.any(|tag| tag == "*" || tag.trim_matches('"') == object.etag)
    };
    let changed = if_match.map(|tags| !lists(tags, false)).or_else(|| is_newer(unmodified_since?));
    if changed == Some(true) {
        return Err(Error::PreconditionFailed.into());
    }
    Ok(if_none_match.map(|tags| !lists(tags, true)).or_else(|| is_newer(modified_since?)).unwrap_or(true))
}

/// Whether a Range header applies. If not, a resumed download gets the whole of the new object.
pub fn range_applies(headers: &HeaderMap, object: &ObjectInfo) -> bool {
    wire::header(headers, "if-range").is_none_or(|validator| match wire::parse_http_date(validator) {
        Some(time) => time / 1000 == object.modified / 1000,
        None => validator.trim_matches('"') == object.etag,
    })
}

/// What a write or delete requires of the current version. The engine checks it in the commit.
pub fn of_write(headers: &HeaderMap) -> Result<Conditions> {
    let etag = |name| {
        let Some(tag) = wire::header(headers, name).filter(|tag| !tag.is_empty()) else { return Ok(None) };
        require!(!tag.contains(','), NotImplemented, "on a write, {name} takes one ETag or *");
        Ok(Some(tag.trim_matches('"').to_owned()))
    };
    Ok(Conditions { if_match: etag("if-match")?, if_none_match: etag("if-none-match")?, ..Conditions::default() })
}
