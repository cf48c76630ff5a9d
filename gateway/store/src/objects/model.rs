//! Buckets, objects and uploads as callers see them.
//!
//! Types that derive `Serialize` are stored, field by field, in the catalog and the journal: changing one is a change
//! of format. The attribute maps are the room for anything new.

use std::{collections::BTreeMap, fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Error, Millis, catalog::Content, holds::Hold};

/// Names and values that the engine stores without reading them.
pub type Attributes = BTreeMap<String, String>;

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

/// Who may lift a retention.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RetentionMode {
    /// A caller who asks to bypass it.
    Governance,
    /// No one.
    Compliance,
}

/// Protects a version from deletion for a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// Who may lift it.
    pub mode: RetentionMode,
    /// When it ends.
    pub until: Millis,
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

/// Deletes what matches all of its filters once it is old enough. Ages round up to midnight UTC, as in S3.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LifecycleRule {
    /// The user's name for it.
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
    /// Removes delete markers that hide nothing.
    pub expire_markers: bool,
    /// Removes versions this many days after they were replaced.
    pub noncurrent_days: Option<u32>,
    /// Spares this many of the newest replaced versions.
    pub keep_noncurrent: Option<u32>,
    /// Aborts multipart uploads this many days old.
    pub abort_days: Option<u32>,
    /// For front doors.
    pub attributes: Attributes,
}

/// What a writer says about an object.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    /// HTTP headers to serve it with, by lower-case name: `content-type`, `cache-control` and so on.
    pub headers: Attributes,
    /// User metadata, by lower-case name without `x-amz-meta-`.
    pub user: Attributes,
    /// Tags.
    pub tags: Attributes,
    /// For front doors: ACL, checksums, storage class.
    pub attributes: Attributes,
    /// Object Lock's retention.
    pub retention: Option<Retention>,
    /// Object Lock's legal hold, if it was ever set.
    pub legal_hold: Option<bool>,
}

/// Names one version of a key. It reads and prints as S3's version id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum VersionId {
    /// Written while versioning was off or suspended.
    Null,
    /// Written while versioning was enabled.
    Numbered(i64),
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Numbered(number) => write!(f, "{number:016x}"),
        }
    }
}

impl FromStr for VersionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut bytes = [0; 8];
        match hex::decode_to_slice(text, &mut bytes) {
            Ok(()) if bytes[0] < 0x80 => Ok(Self::Numbered(i64::from_be_bytes(bytes))),
            _ if text == "null" => Ok(Self::Null),
            _ => Err(Error::Invalid("that is not a version id".into())),
        }
    }
}

/// One version of a key, as a listing shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ObjectInfo {
    /// The key.
    #[serde(skip)]
    pub key: String,
    /// Whether no version is newer.
    #[serde(skip)]
    pub latest: bool,
    /// Orders the versions of a key, newest lowest.
    #[serde(skip)]
    pub(crate) rank: i64,
    /// Its id.
    pub version: VersionId,
    /// Whether it only records a deletion.
    pub delete_marker: bool,
    /// Its length in bytes.
    pub size: u64,
    /// Without quotes: the MD5 in hex, or a hash, `-` and a number where no MD5 of the whole is known.
    pub etag: String,
    /// When it was committed.
    pub modified: Millis,
    /// What its writer said.
    pub metadata: Metadata,
}

/// A version that can be read and copied. While it is held, gc spares its content even if it is deleted.
#[derive(Clone, Debug)]
pub struct Object {
    /// What a listing shows.
    pub info: ObjectInfo,
    /// The parts it was completed from; empty unless it was a multipart upload.
    pub parts: Vec<Part>,
    pub(crate) owner: String,
    pub(crate) content: Content,
    pub(crate) hold: Hold,
}

impl Deref for Object {
    type Target = ObjectInfo;

    fn deref(&self) -> &ObjectInfo {
        &self.info
    }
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

/// An upload in progress that outlives requests and restarts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Multipart {
    /// Unguessable; sorts by age.
    pub id: String,
    /// The key that it will be stored under.
    pub key: String,
    /// When it began.
    pub created: Millis,
    /// What the object will have.
    pub metadata: Metadata,
    /// For front doors.
    pub attributes: Attributes,
    /// Set if it grows by [`Store::append`](crate::Store::append) rather than by parts: when gc may abort it.
    pub resumable_until: Option<Millis>,
}

/// One part of a multipart upload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    /// From 1 to 10,000.
    pub number: u32,
    /// Its length in bytes.
    pub size: u64,
    /// 32 hex digits, without quotes.
    pub etag: String,
    /// When it was committed.
    pub modified: Millis,
    /// For front doors: checksums.
    pub attributes: Attributes,
}
