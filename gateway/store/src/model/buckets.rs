//! Buckets and their settings.

use serde::{Deserialize, Serialize};

use super::{Attributes, LifecycleRule, RetentionMode};
use crate::Millis;

/// A bucket as it was when looked up. Calls that take one fail if it has been deleted since, even if the name is back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    pub(crate) id: i64,
    /// Unique among all users.
    pub name: String,
    /// The user whose dedup domain the bucket's content is in.
    pub owner: String,
    /// When it was created.
    pub created: Millis,
    /// What can be changed.
    pub config: BucketConfig,
}

/// A bucket's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BucketConfig {
    /// Whether overwritten and deleted objects are kept.
    pub versioning: Versioning,
    /// Whether versions can be locked. It needs versioning, and cannot be turned off.
    pub object_lock: bool,
    /// The retention of new versions that name none.
    pub default_retention: Option<DefaultRetention>,
    /// Applied by every garbage collection.
    pub lifecycle: Vec<LifecycleRule>,
    /// For front doors: CORS, tags, ACL.
    pub attributes: Attributes,
}

/// S3's three states of versioning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    /// Never enabled.
    #[default]
    Off,
    /// Every write adds a version.
    Enabled,
    /// Writes replace the null version; others stay.
    Suspended,
}

/// The retention that a bucket gives to new versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    /// Who may lift it.
    pub mode: RetentionMode,
    /// Its length is `days` plus `years` of 365.25 days.
    pub days: u32,
    /// See `days`.
    pub years: u32,
}
