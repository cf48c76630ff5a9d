//! Object Lock: what retention and legal hold allow.

use super::check_size;
use crate::{
    BucketConfig, Error, Metadata, Millis, Result, Retention, RetentionMode, limits, time::DAY,
};

/// Fails unless a bucket with this configuration can hold a version with this metadata.
pub(crate) fn check_metadata(config: &BucketConfig, metadata: &Metadata) -> Result<()> {
    if !config.object_lock && (metadata.retention.is_some() || metadata.legal_hold.is_some()) {
        return Err(Error::LockNotEnabled);
    }
    check_size("an object's metadata", metadata, limits::METADATA_BYTES)
}

/// The retention that the bucket gives a version written `now`. A year counts as 365.25 days,
/// rounded up.
pub(super) fn default_retention(config: &BucketConfig, now: Millis) -> Option<Retention> {
    let default = config.default_retention?;
    let days = Millis::from(default.days) + (Millis::from(default.years) * 1461 + 3) / 4;
    Some(Retention {
        mode: default.mode,
        until: now.saturating_add(days.saturating_mul(DAY)),
    })
}

/// Fails if a legal hold or a retention forbids deleting a version with this metadata.
pub(super) fn check_removal(metadata: &Metadata, bypass: bool, now: Millis) -> Result<()> {
    if metadata.legal_hold == Some(true) {
        return Err(Error::Locked);
    }
    check_retention_change(metadata.retention, None, bypass, now)
}

/// Fails unless the retention may change from `old` to `new`. A retention in force can always be
/// extended. Shortening it or changing its mode needs governance mode and `bypass`.
pub(crate) fn check_retention_change(
    old: Option<Retention>,
    new: Option<Retention>,
    bypass: bool,
    now: Millis,
) -> Result<()> {
    let Some(old) = old.filter(|old| old.until > now) else {
        return Ok(());
    };
    let extended = new.is_some_and(|new| new.mode == old.mode && new.until >= old.until);
    if extended || (bypass && old.mode == RetentionMode::Governance) {
        Ok(())
    } else {
        Err(Error::Locked)
    }
}
