//! The stored form of a bucket.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::objects::RetentionModeV1;
use crate::{
    Bucket, BucketConfig, DefaultRetention, LifecycleRule, Versioning,
    record::{Record, read_plain, write_plain},
};

impl Record for Bucket {
    fn write_fields(&self, out: &mut Vec<u8>) {
        write_plain(out, &BucketV1::from(self));
    }

    fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self> {
        match version {
            1 => read_plain::<BucketV1>(input).map(Self::from),
            _ => None,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct BucketV1 {
    id: i64,
    name: String,
    owner: String,
    created: i64,
    config: BucketConfigV1,
}

impl From<&Bucket> for BucketV1 {
    fn from(value: &Bucket) -> Self {
        Self {
            id: value.id,
            name: value.name.clone(),
            owner: value.owner.clone(),
            created: value.created,
            config: (&value.config).into(),
        }
    }
}

impl From<BucketV1> for Bucket {
    fn from(stored: BucketV1) -> Self {
        Self {
            id: stored.id,
            name: stored.name,
            owner: stored.owner,
            created: stored.created,
            config: stored.config.into(),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct BucketConfigV1 {
    versioning: VersioningV1,
    object_lock: bool,
    default_retention: Option<DefaultRetentionV1>,
    lifecycle: Vec<LifecycleRuleV1>,
    attributes: BTreeMap<String, String>,
}

impl From<&BucketConfig> for BucketConfigV1 {
    fn from(value: &BucketConfig) -> Self {
        Self {
            versioning: (&value.versioning).into(),
            object_lock: value.object_lock,
            default_retention: value.default_retention.as_ref().map(Into::into),
            lifecycle: value.lifecycle.iter().map(Into::into).collect(),
            attributes: value.attributes.clone(),
        }
    }
}

impl From<BucketConfigV1> for BucketConfig {
    fn from(stored: BucketConfigV1) -> Self {
        Self {
            versioning: stored.versioning.into(),
            object_lock: stored.object_lock,
            default_retention: stored.default_retention.map(Into::into),
            lifecycle: stored.lifecycle.into_iter().map(Into::into).collect(),
            attributes: stored.attributes,
        }
    }
}

#[derive(Serialize, Deserialize)]
enum VersioningV1 {
    Off,
    Enabled,
    Suspended,
}

impl From<&Versioning> for VersioningV1 {
    fn from(value: &Versioning) -> Self {
        match value {
            Versioning::Off => Self::Off,
            Versioning::Enabled => Self::Enabled,
            Versioning::Suspended => Self::Suspended,
        }
    }
}

impl From<VersioningV1> for Versioning {
    fn from(stored: VersioningV1) -> Self {
        match stored {
            VersioningV1::Off => Self::Off,
            VersioningV1::Enabled => Self::Enabled,
            VersioningV1::Suspended => Self::Suspended,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct DefaultRetentionV1 {
    mode: RetentionModeV1,
    days: u32,
    years: u32,
}

impl From<&DefaultRetention> for DefaultRetentionV1 {
    fn from(value: &DefaultRetention) -> Self {
        Self {
            mode: (&value.mode).into(),
            days: value.days,
            years: value.years,
        }
    }
}

impl From<DefaultRetentionV1> for DefaultRetention {
    fn from(stored: DefaultRetentionV1) -> Self {
        Self {
            mode: stored.mode.into(),
            days: stored.days,
            years: stored.years,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct LifecycleRuleV1 {
    id: String,
    enabled: bool,
    prefix: String,
    tags: BTreeMap<String, String>,
    larger_than: Option<u64>,
    smaller_than: Option<u64>,
    expire_days: Option<u32>,
    expire_at: Option<i64>,
    expire_markers: bool,
    noncurrent_days: Option<u32>,
    keep_noncurrent: Option<u32>,
    abort_days: Option<u32>,
    attributes: BTreeMap<String, String>,
}

impl From<&LifecycleRule> for LifecycleRuleV1 {
    fn from(value: &LifecycleRule) -> Self {
        Self {
            id: value.id.clone(),
            enabled: value.enabled,
            prefix: value.prefix.clone(),
            tags: value.tags.clone(),
            larger_than: value.larger_than,
            smaller_than: value.smaller_than,
            expire_days: value.expire_days,
            expire_at: value.expire_at,
            expire_markers: value.expire_markers,
            noncurrent_days: value.noncurrent_days,
            keep_noncurrent: value.keep_noncurrent,
            abort_days: value.abort_days,
            attributes: value.attributes.clone(),
        }
    }
}

impl From<LifecycleRuleV1> for LifecycleRule {
    fn from(stored: LifecycleRuleV1) -> Self {
        Self {
            id: stored.id,
            enabled: stored.enabled,
            prefix: stored.prefix,
            tags: stored.tags,
            larger_than: stored.larger_than,
            smaller_than: stored.smaller_than,
            expire_days: stored.expire_days,
            expire_at: stored.expire_at,
            expire_markers: stored.expire_markers,
            noncurrent_days: stored.noncurrent_days,
            keep_noncurrent: stored.keep_noncurrent,
            abort_days: stored.abort_days,
            attributes: stored.attributes,
        }
    }
}
