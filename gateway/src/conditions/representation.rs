//! The properties of an object that conditions and ranges are evaluated against.

use strew_store::{Millis, ObjectInfo};

/// One version of an object: RFC 9110's "selected representation".
#[derive(Clone, Copy, Debug)]
pub struct Representation<'a> {
    /// Without quotes.
    pub etag: &'a str,
    pub modified: Millis,
    pub size: u64,
}

impl<'a> Representation<'a> {
    pub fn of(object: &'a ObjectInfo) -> Self {
        Self {
            etag: &object.etag,
            modified: object.modified,
            size: object.size,
        }
    }
}
