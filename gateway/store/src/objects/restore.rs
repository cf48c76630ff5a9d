//! Puts buckets and versions that were salvaged among those that are there, without replacing anything on a guess.

use super::{Bucket, ObjectInfo, VersionId, Versioning, buckets, versions};
use crate::{
    Error, Result,
    catalog::{Body, Change, Db, Tx, args, found::Version},
    limits,
};

/// The bucket that takes the objects of `found`, and whether it has to be created.
pub(crate) fn bucket_for(db: &mut Db, found: &Bucket) -> Result<(Bucket, bool)> {
    match buckets::by_id(db, found.id) {
        Err(Error::NoSuchBucket) => {}
        bucket => return Ok((bucket?, false)),
    }
    let Some(namesake) = buckets::find(db, &found.name)? else { return Ok((found.clone(), true)) };
    // After a gap, the catalog can have objects of a bucket that it does not know.
    let has_objects = db.row("SELECT rank FROM versions WHERE bucket = $1 LIMIT 1", args![found.id])?.is_some();
    if namesake.owner == found.owner && !has_objects {
        return Ok((namesake, false));
    }
    let stem = found.name[..found.name.floor_char_boundary(40)].trim_end_matches(['.', '-']);
    Ok((Bucket { name: format!("{stem}-salvaged-{:08x}", found.id as u32), ..found.clone() }, true))
}

/// Returns the bucket that takes the objects of `found`.
pub(crate) fn restore_bucket(tx: &mut Tx, found: &Bucket) -> Result<Bucket> {
    let (bucket, is_new) = bucket_for(tx.db, found)?;
    if is_new {
        if buckets::find(tx.db, &bucket.name)?.is_some() {
            return Err(Error::Busy(format!("the name `{}` is taken", bucket.name)));
        }
        tx.record(Change::PutBucket(bucket.clone()))?;
    }
    Ok(bucket)
}

/// The key beside a version's own.
fn beside(info: &ObjectInfo) -> String {
    let suffix = format!(".salvaged-{:016x}", -info.rank);
    format!("{}{suffix}", &info.key[..info.key.floor_char_boundary(limits::KEY_BYTES - suffix.len())])
}

/// The key that a version gets: its own, unless something newer is there. `None` if it is back already.
pub(crate) fn key_for(db: &mut Db, bucket: i64, info: &ObjectInfo) -> Result<Option<String>> {
    let sql = "SELECT rank FROM versions WHERE bucket = $1 AND key = $2 AND rank = $3";
    let beside = beside(info);
    if db.row(sql, args![bucket, &info.key, info.rank])?.is_some()
        || versions::info(db, bucket, &beside, None)?.is_some()
    {
        return Ok(None);
    }
    let is_newest = versions::info(db, bucket, &info.key, None)?.is_none_or(|newest| newest.rank > info.rank);
    Ok(Some(if is_newest { info.key.clone() } else { beside }))
}

/// Returns the key that the version got, unless it is back already.
pub(crate) fn restore_version(tx: &mut Tx, bucket: i64, version: Version) -> Result<Option<String>> {
    let Version { mut info, body, deleted, .. } = version;
    let config = buckets::by_id(tx.db, bucket)?.config;
    let Some(key) = key_for(tx.db, bucket, &info)? else { return Ok(None) };
    tx.check_live(&body.content)?;
    if !config.object_lock {
        info.metadata.retention = None;
        info.metadata.legal_hold = None;
    }
    info.version = if config.versioning == Versioning::Off { VersionId::Null } else { VersionId::Numbered(-info.rank) };
    if config.versioning == Versioning::Off
        && let Some((older, row)) = versions::find(tx.db, bucket, &key, None, true)?
    {
        // Unless the journal says that it was overwritten, it moves aside.
        if !deleted.contains(&older.rank) {
            let body = row.decode::<Body>(4)?;
            tx.record(Change::PutVersion { bucket, key: beside(&older), rank: older.rank, info: older.clone(), body })?;
        }
        tx.record(Change::DeleteVersion { bucket, key: older.key, rank: older.rank })?;
    }
    tx.record(Change::PutVersion { bucket, key: key.clone(), rank: info.rank, info, body })?;
    Ok(Some(key))
}
