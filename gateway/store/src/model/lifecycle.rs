//! Lifecycle rules, and when each deletes what.

use serde::{Deserialize, Serialize};

use super::{Attributes, Multipart, ObjectInfo};
use crate::{Millis, time::DAY};

/// Deletes what matches all of its filters once it is old enough. Ages round up to midnight UTC, as
/// in S3.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LifecycleRule {
    /// The user's name for the rule.
    pub id: String,
    /// A disabled rule does nothing.
    pub enabled: bool,
    /// Filter: the start of the key.
    pub prefix: String,
    /// Filter: tags that must all be present.
    pub tags: Attributes,
    /// Filter: more bytes than this.
    pub larger_than: Option<u64>,
    /// Filter: fewer bytes than this.
    pub smaller_than: Option<u64>,
    /// Deletes current versions this many days old.
    pub expire_days: Option<u32>,
    /// Deletes current versions from this time on.
    pub expire_at: Option<Millis>,
    /// Removes delete markers that have no older version behind them.
    pub expire_markers: bool,
    /// Removes versions this many days after they were replaced.
    pub noncurrent_days: Option<u32>,
    /// Spares this many of the newest replaced versions.
    pub keep_noncurrent: Option<u32>,
    /// Aborts multipart uploads this many days old.
    pub abort_days: Option<u32>,
    /// Settings that only the front doors read.
    pub attributes: Attributes,
}

impl LifecycleRule {
    /// When this rule deletes `object` if it is still the current version then. S3 reports this
    /// time in `x-amz-expiration`.
    pub fn expiry(&self, object: &ObjectInfo) -> Option<Millis> {
        let by_age = self.expire_days.map(|days| due(object.modified, days));
        by_age
            .into_iter()
            .chain(self.expire_at)
            .min()
            .filter(|_| self.covers(object))
    }

    /// When this rule aborts `upload`.
    pub fn abort_time(&self, upload: &Multipart) -> Option<Millis> {
        let covered = self.enabled && upload.key.starts_with(&self.prefix);
        self.abort_days
            .filter(|_| covered)
            .map(|days| due(upload.created, days))
    }

    /// Whether the rule is enabled and `object` matches all its filters.
    fn covers(&self, object: &ObjectInfo) -> bool {
        self.enabled
            && object.key.starts_with(&self.prefix)
            && self
                .tags
                .iter()
                .all(|(name, value)| object.metadata.tags.get(name) == Some(value))
            && self.larger_than.is_none_or(|size| object.size > size)
            && self.smaller_than.is_none_or(|size| object.size < size)
    }

    /// Whether the rule deletes `object` now. `newer` describes the later versions of the same key.
    pub(crate) fn deletes(&self, object: &ObjectInfo, newer: Newer, now: Millis) -> bool {
        if !object.latest {
            return self.covers(object)
                && self
                    .noncurrent_days
                    .is_some_and(|days| due(newer.oldest, days) <= now)
                && self.keep_noncurrent.is_none_or(|keep| newer.count > keep);
        }
        let marker = object.delete_marker && self.expire_markers && self.covers(object);
        marker || self.expiry(object).is_some_and(|expiry| expiry <= now)
    }
}

/// The first midnight UTC at least `days` after `time`.
fn due(time: Millis, days: u32) -> Millis {
    (time + (Millis::from(days) + 1) * DAY - 1) / DAY * DAY
}

/// The versions of a key that have replaced a given one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Newer {
    pub(crate) count: u32,
    /// When the oldest of these versions was written, which is when the given one was replaced.
    pub(crate) oldest: Millis,
}
