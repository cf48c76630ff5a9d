//! Passes S3's conditional headers to [`crate::conditions`], and translates its errors.

use std::ops::Range;

use http::{HeaderMap, header::CONTENT_RANGE};
use strew_store::{Conditions, ObjectInfo};

use super::{
    error::{Result, refusal},
    wire::{self, header},
};
use crate::conditions::{
    ByteRange, Freshness, Preconditions, Representation, Rules, select_range, write_conditions,
};

/// Evaluates the preconditions of a GET or a HEAD.
pub fn of_read(headers: &HeaderMap, object: &ObjectInfo) -> Result<Freshness> {
    let preconditions = Preconditions {
        if_match: header(headers, "if-match"),
        if_unmodified_since: header(headers, "if-unmodified-since"),
        if_none_match: header(headers, "if-none-match"),
        if_modified_since: header(headers, "if-modified-since"),
    };
    Ok(preconditions.evaluate(Rules::S3, Representation::of(object))?)
}

/// Checks the preconditions on the source of a copy. Where a GET would answer 304, a copy fails
/// with 412.
pub fn check_copy_source(headers: &HeaderMap, source: &ObjectInfo) -> Result {
    let preconditions = Preconditions {
        if_match: header(headers, "x-amz-copy-source-if-match"),
        if_unmodified_since: header(headers, "x-amz-copy-source-if-unmodified-since"),
        if_none_match: header(headers, "x-amz-copy-source-if-none-match"),
        if_modified_since: header(headers, "x-amz-copy-source-if-modified-since"),
    };
    match preconditions.evaluate(Rules::S3, Representation::of(source))? {
        Freshness::Modified => Ok(()),
        Freshness::NotModified => Err(strew_store::Error::PreconditionFailed.into()),
    }
}

/// The bytes that a GET or a HEAD selects, or `None` for the whole object.
pub fn range(
    headers: &HeaderMap,
    requested: Option<ByteRange>,
    object: &ObjectInfo,
) -> Result<Option<Range<u64>>> {
    select_range(
        Rules::S3,
        requested,
        header(headers, "if-range"),
        Representation::of(object),
    )
    .map_err(|error| {
        let mut headers = HeaderMap::new();
        wire::set(&mut headers, CONTENT_RANGE, error.content_range);
        refusal!(
            InvalidRange,
            "the range lies outside the object's {} bytes",
            object.size
        )
        .with_headers(headers)
    })
}

/// What a write or a deletion requires of the key's current version.
pub fn of_write(headers: &HeaderMap) -> Result<Conditions> {
    write_conditions(
        Rules::S3,
        header(headers, "if-match"),
        header(headers, "if-none-match"),
    )
    .map_err(|error| {
        refusal!(
            NotImplemented,
            "on a write, {} takes one ETag or *",
            error.header
        )
    })
}
