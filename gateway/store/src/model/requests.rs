//! The arguments and results of calls that list, write and delete.

use super::{ObjectInfo, VersionId};
use crate::{Error, Millis, Result};

/// Which page to list.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// Only keys that start with this.
    pub prefix: String,
    /// Unless empty: keys that hold it after the prefix are rolled up into common prefixes.
    pub delimiter: String,
    /// Only keys and common prefixes after this one.
    pub after: String,
    /// Items and common prefixes together; at most [`limits::PAGE`](crate::limits::PAGE) are returned.
    pub limit: usize,
}

impl Listing {
    /// The common prefix that `key` is rolled up into, if any.
    pub(crate) fn common_prefix<'a>(&self, key: &'a str) -> Option<&'a str> {
        let rest = key.strip_prefix(&self.prefix).filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + rest.find(&self.delimiter)? + self.delimiter.len()])
    }
}

/// One page, in the byte order of the keys.
#[derive(Clone, Debug)]
pub struct Page<T> {
    /// What is not rolled up.
    pub items: Vec<T>,
    /// The common prefixes, each ending in the delimiter.
    pub prefixes: Vec<String>,
    /// If there is more: the last key or common prefix here, the next page's [`Listing::after`].
    /// If it is the last item's key, that item's version or upload id belongs to the marker too.
    pub next: Option<String>,
}

/// What a write or delete requires of the version that it replaces or removes. It is checked in the commit.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// The ETag, unquoted, that it must have; `*` for any. A write to a missing key fails with `NoSuchKey`.
    pub if_match: Option<String>,
    /// The ETag, unquoted, that it must not have; `*` if there must be none.
    pub if_none_match: Option<String>,
    /// The size that it must have.
    pub if_size: Option<u64>,
    /// The time that it must have been modified at, to the second.
    pub if_modified: Option<Millis>,
}

impl Conditions {
    pub(crate) fn check(&self, current: Option<&ObjectInfo>) -> Result<()> {
        let Some(current) = current.filter(|current| !current.delete_marker) else {
            return if self.if_match.is_some() { Err(Error::NoSuchKey) } else { Ok(()) };
        };
        let matches = |etag: &String| etag == "*" || *etag == current.etag;
        let holds = self.if_match.as_ref().is_none_or(matches)
            && !self.if_none_match.as_ref().is_some_and(matches)
            && self.if_size.is_none_or(|size| size == current.size)
            && self.if_modified.is_none_or(|time| time / 1000 == current.modified / 1000);
        if holds { Ok(()) } else { Err(Error::PreconditionFailed) }
    }
}

/// What [`Store::delete_object`](crate::Store::delete_object) is to delete.
#[derive(Clone, Debug, Default)]
pub struct Deletion {
    /// The key.
    pub key: String,
    /// A version to remove for good. Without one, a versioned bucket gets a delete marker.
    pub version: Option<VersionId>,
    /// What must hold of the version, if there is one.
    pub conditions: Conditions,
    /// Whether a governance retention gives way.
    pub bypass_governance: bool,
}

/// What a deletion did. Deleting what is not there succeeds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deleted {
    /// The version named, or the delete marker added.
    pub version: Option<VersionId>,
    /// Whether that version is a delete marker.
    pub delete_marker: bool,
}
