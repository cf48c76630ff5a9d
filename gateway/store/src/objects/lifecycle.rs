//! Applies lifecycle rules, and removes expired uploads and notes.

use super::{
    Bucket, DAY, Deletion, LifecycleRule, Multipart, ObjectInfo, buckets,
    list::{Position, end_of, versions_from},
    versions,
};
use crate::{
    Error, Millis, Result,
    catalog::{Change, Tx, args},
    engine::Engine,
    limits::PAGE,
};

impl LifecycleRule {
    /// When this rule deletes `object` if that is still current, as S3's `x-amz-expiration` header tells it.
    pub fn expiry(&self, object: &ObjectInfo) -> Option<Millis> {
        let by_age = self.expire_days.map(|days| due(object.modified, days));
        by_age.into_iter().chain(self.expire_at).min().filter(|_| self.covers(object))
    }

    /// When this rule aborts `upload`.
    pub fn abort_time(&self, upload: &Multipart) -> Option<Millis> {
        let covered = self.enabled && upload.key.starts_with(&self.prefix);
        self.abort_days.filter(|_| covered).map(|days| due(upload.created, days))
    }

    fn covers(&self, object: &ObjectInfo) -> bool {
        self.enabled
            && object.key.starts_with(&self.prefix)
            && self.tags.iter().all(|(name, value)| object.metadata.tags.get(name) == Some(value))
            && self.larger_than.is_none_or(|size| object.size > size)
            && self.smaller_than.is_none_or(|size| object.size < size)
    }

    /// Whether the rule deletes `object` now. `newer` are the versions of its key that replaced it.
    fn deletes(&self, object: &ObjectInfo, newer: Newer, now: Millis) -> bool {
        if !object.latest {
            return self.covers(object)
                && self.noncurrent_days.is_some_and(|days| due(newer.oldest, days) <= now)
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

#[derive(Clone, Copy, Default)]
struct Newer {
    count: u32,
    oldest: Millis,
}

/// Deletes all that is due, and returns how many things that was.
pub(crate) async fn run(engine: &Engine) -> Result<u64> {
    let state = engine.catalog.state().await?;
    let now = state.clock.read(&engine.env).earliest();
    let mut deleted = 0;
    let mut after = 0;
    let sql = "SELECT body FROM buckets WHERE id > $1 ORDER BY id LIMIT 1";
    while let Some(bucket) = engine.read(move |db| db.body::<Bucket>(sql, args![after])).await? {
        after = bucket.id;
        deleted += expire_uploads(engine, &bucket, now).await?;
        // A history that is set aside may have removed a rule, or locked a version.
        if state.set_aside.is_empty() && bucket.config.lifecycle.iter().any(|rule| rule.enabled) {
            deleted += expire_versions(engine, &bucket, now).await?;
        }
    }
    engine.commit(drop_stray_parts).await?;
    while engine.commit(expire_notes).await? == PAGE {}
    Ok(deleted)
}

/// An upload that began in a gap of the journal leaves parts that no one can complete or abort.
fn drop_stray_parts(tx: &mut Tx) -> Result<()> {
    let sql = "SELECT DISTINCT upload FROM parts WHERE NOT EXISTS (SELECT 1 FROM uploads WHERE id = upload) LIMIT $1";
    tx.db.rows(sql, args![PAGE])?.iter().try_for_each(|row| tx.record(Change::DeleteUpload { id: row.text(0)? }))
}

fn expire_notes(tx: &mut Tx) -> Result<usize> {
    let rows = tx.db.rows("SELECT name FROM notes WHERE expires <= $1 LIMIT $2", args![tx.expiry, PAGE])?;
    rows.iter().try_for_each(|row| tx.record(Change::DeleteNote { name: row.text(0)? }))?;
    Ok(rows.len())
}

/// Counts the deletions that were made. One that a lock forbids, or whose bucket is gone, is no trouble.
async fn count(deletions: Vec<impl Future<Output = Result<bool>>>) -> Result<u64> {
    let mut count = 0;
    for deletion in deletions {
        match deletion.await {
            Ok(done) => count += u64::from(done),
            Err(Error::Locked | Error::NoSuchBucket) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(count)
}

async fn expire_uploads(engine: &Engine, bucket: &Bucket, now: Millis) -> Result<u64> {
    let sql = "SELECT body FROM uploads WHERE bucket = $1 AND (key, rank) > ($2, $3) ORDER BY key, rank LIMIT $4";
    let id = bucket.id;
    let (mut deleted, mut after) = (0, (String::new(), 0));
    loop {
        let page: Vec<Multipart> = engine.read(move |db| db.bodies(sql, args![id, &after.0, after.1, PAGE])).await?;
        let Some(last) = page.last() else { return Ok(deleted) };
        after = (last.key.clone(), Multipart::rank_of(&last.id));
        let is_due = |upload: &Multipart| {
            let by_rule = bucket.config.lifecycle.iter().filter_map(|rule| rule.abort_time(upload));
            by_rule.chain(upload.resumable_until).any(|time| time <= now)
        };
        let abort = |Multipart { id, .. }| engine.commit(|tx| tx.record(Change::DeleteUpload { id }).map(|()| true));
        deleted += count(page.into_iter().filter(is_due).map(abort).collect()).await?;
    }
}

async fn expire_versions(engine: &Engine, bucket: &Bucket, now: Millis) -> Result<u64> {
    let id = bucket.id;
    let (mut deleted, mut from, mut newer) = (0, Position::default(), Newer::default());
    loop {
        let start = from.clone();
        let rows = engine.read(move |db| versions_from(db, id, &start, &end_of(""), PAGE)).await?;
        if rows.is_empty() {
            return Ok(deleted);
        }
        let mut deletions = Vec::new();
        for row in &rows {
            let object = ObjectInfo::from_row(row)?;
            if from.key != object.key.as_bytes() {
                // A version written since the last page can hide a key's newest from this walk.
                newer = Newer { count: 0, oldest: now };
            }
            from = Position { key: object.key.clone().into(), tie: Some(object.rank) };
            let seen = std::mem::replace(&mut newer, Newer { count: 0, oldest: object.modified });
            newer.count = seen.count.saturating_add(1);
            if bucket.config.lifecycle.iter().any(|rule| rule.deletes(&object, seen, now)) {
                deletions.push(engine.commit(move |tx| expire(tx, id, &object, seen)));
            }
        }
        deleted += count(deletions).await?;
    }
}

/// Deletes a version that the walk found due, if neither it nor the rules have changed since.
fn expire(tx: &mut Tx, bucket: i64, seen: &ObjectInfo, newer: Newer) -> Result<bool> {
    let rules = buckets::by_id(tx.db, bucket)?.config.lifecycle;
    let unchanged = versions::info(tx.db, bucket, &seen.key, Some(seen.version))?.as_ref() == Some(seen);
    if !unchanged || !rules.iter().any(|rule| rule.deletes(seen, newer, tx.expiry)) {
        return Ok(false);
    }
    if seen.latest && seen.delete_marker {
        let older = "SELECT rank FROM versions WHERE bucket = $1 AND key = $2 AND rank > $3 LIMIT 1";
        if tx.db.row(older, args![bucket, &seen.key, seen.rank])?.is_some() {
            return Ok(false);
        }
    }
    let version = (!seen.latest || seen.delete_marker).then_some(seen.version);
    versions::delete(tx, bucket, &Deletion { key: seen.key.clone(), version, ..Deletion::default() })?;
    Ok(true)
}
