//! What salvage has found in the journal's documents, kept in a scratch catalog.
//!
//! Unlike a replay, salvage forgets nothing: it keeps every location that a chunk ever had, since
//! any of them may be the only one that is left.

use std::sync::Arc;

use super::{
    Change, Db,
    db::{args, malformed},
    versions::info_of,
};
use crate::{
    Bucket, ObjectInfo, Result,
    model::{Body, Piece, Run},
    name::Fingerprint,
    pack::{Layout, LooseChunk, PackInfo, Slot},
    record::{encode, read_plain, to_postcard},
};

/// `age` is a version's rank negated, so that older versions sort first. `wanted` is 1 for a bucket
/// that a set-aside history has changed, and `after_hole` for a version from [`Source::AfterHole`].
const SCHEMA: &str = "
    CREATE TABLE found_packs (id BIGINT PRIMARY KEY, body BYTEA NOT NULL);
    CREATE TABLE found_layouts (
        pack BIGINT NOT NULL, body BYTEA NOT NULL, PRIMARY KEY (pack, body)
    );
    CREATE TABLE found_slots (
        fingerprint BYTEA NOT NULL, pack BIGINT NOT NULL, body BYTEA NOT NULL,
        PRIMARY KEY (fingerprint, pack)
    );
    CREATE TABLE found_loose (
        fingerprint BYTEA PRIMARY KEY, size BIGINT NOT NULL, sealed BYTEA NOT NULL
    );
    CREATE TABLE found_runs (id BYTEA PRIMARY KEY, pieces BYTEA NOT NULL);
    CREATE TABLE found_buckets (
        id BIGINT PRIMARY KEY, wanted BIGINT NOT NULL, body BYTEA NOT NULL
    );
    CREATE TABLE found_versions (
        bucket BIGINT NOT NULL, key BYTEA NOT NULL, age BIGINT NOT NULL, info BYTEA NOT NULL,
        body BYTEA NOT NULL, after_hole BIGINT NOT NULL, PRIMARY KEY (bucket, key, age)
    );
    CREATE TABLE found_locks (
        bucket BIGINT NOT NULL, key BYTEA NOT NULL, rank BIGINT NOT NULL, info BYTEA NOT NULL,
        PRIMARY KEY (bucket, key, rank)
    );
    CREATE TABLE deleted_buckets (id BIGINT PRIMARY KEY);
    CREATE TABLE deleted_versions (
        bucket BIGINT NOT NULL, key BYTEA NOT NULL, rank BIGINT NOT NULL,
        PRIMARY KEY (bucket, key, rank)
    );";

const PAGE: usize = 100;

/// What a document is to salvage.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// It supplies content, and no objects.
    Content,
    /// Its objects are to come back.
    SetAside,
    /// A set-aside entry that was under way together with an earlier one that cannot be read. It may
    /// never have been acknowledged, so what it deletes or overwrites must come back too.
    AfterHole,
}

/// A version that a set-aside history wrote, and that no history has deleted.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) bucket: i64,
    pub(crate) info: ObjectInfo,
    pub(crate) body: Body,
    /// The ranks of the deleted or overwritten versions of the same key.
    pub(crate) deleted: Vec<i64>,
    /// Whether it comes from [`Source::AfterHole`], so that its content may never have been stored.
    pub(crate) is_after_hole: bool,
}

pub(crate) fn create(db: &mut Db) -> Result<()> {
    db.script(SCHEMA)
}

/// Records one change from a document. Packs and runs are taken from any document, since any can
/// supply content. Versions and locks are taken only from a document that is set aside.
pub(crate) fn add(db: &mut Db, change: Change, source: Source) -> Result<()> {
    let is_set_aside = source != Source::Content;
    let is_after_hole = source == Source::AfterHole;
    if let Change::PutVersion {
        bucket,
        key,
        rank,
        info,
        ..
    }
    | Change::SetInfo {
        bucket,
        key,
        rank,
        info,
    } = &change
        && is_set_aside
        && (info.metadata.retention.is_some() || info.metadata.legal_hold.is_some())
    {
        db.run(
            "INSERT OR REPLACE INTO found_locks VALUES ($1, $2, $3, $4)",
            args![*bucket, key, *rank, &encode(info)],
        )?;
    }
    match change {
        Change::PutPack { pack, slots } => {
            db.run(
                "INSERT OR IGNORE INTO found_packs VALUES ($1, $2)",
                args![pack.number(), &encode(&pack.info)],
            )?;
            add_layout(db, pack.number(), &pack.layout)?;
            let sql = "INSERT OR IGNORE INTO found_slots VALUES ($1, $2, $3)";
            slots.iter().try_for_each(|slot| {
                db.run(
                    sql,
                    args![&slot.fingerprint, pack.number(), &to_postcard(slot)],
                )
            })
        }
        Change::PutLoose(chunk) => db.run(
            "INSERT OR IGNORE INTO found_loose VALUES ($1, $2, $3)",
            args![&chunk.fingerprint, chunk.size, &chunk.sealed],
        ),
        Change::MovePack { pack, layout } => add_layout(db, pack, &layout),
        Change::PutRun(pieces) => db.run(
            "INSERT OR IGNORE INTO found_runs VALUES ($1, $2)",
            args![&Run::of(&pieces).id, &encode(&pieces)],
        ),
        Change::PutBucket(bucket) => {
            let sql = "INSERT INTO found_buckets VALUES ($1, $2, $3) ON CONFLICT (id)
                       DO UPDATE SET wanted = $2, body = $3 WHERE wanted <= $2";
            db.run(sql, args![bucket.id, is_set_aside, &encode(&bucket)])
        }
        Change::DeleteBucket { bucket } if !is_after_hole => db.run(
            "INSERT OR IGNORE INTO deleted_buckets VALUES ($1)",
            args![bucket],
        ),
        Change::PutVersion {
            bucket,
            key,
            rank,
            info,
            body,
        } if is_set_aside && !info.delete_marker => {
            let sql = "INSERT OR IGNORE INTO found_versions VALUES ($1, $2, $3, $4, $5, $6)";
            db.run(
                sql,
                args![
                    bucket,
                    &key,
                    -rank,
                    &encode(&info),
                    &encode(&body),
                    is_after_hole
                ],
            )
        }
        Change::SetInfo {
            bucket,
            key,
            rank,
            info,
        } if is_set_aside => {
            let sql =
                "UPDATE found_versions SET info = $4 WHERE bucket = $1 AND key = $2 AND age = $3";
            db.run(sql, args![bucket, &key, -rank, &encode(&info)])
        }
        Change::DeleteVersion { bucket, key, rank } if !is_after_hole => db.run(
            "INSERT OR IGNORE INTO deleted_versions VALUES ($1, $2, $3)",
            args![bucket, &key, rank],
        ),
        _ => Ok(()),
    }
}

fn add_layout(db: &mut Db, pack: i64, layout: &Layout) -> Result<()> {
    db.run(
        "INSERT OR IGNORE INTO found_layouts VALUES ($1, $2)",
        args![pack, &encode(layout)],
    )
}

/// The buckets that a set-aside history has changed or has objects in. The flag says whether that
/// history changed the bucket itself.
pub(crate) fn buckets(db: &mut Db) -> Result<Vec<(Bucket, bool)>> {
    let sql = "SELECT body, wanted FROM found_buckets
               WHERE (wanted = 1 AND id NOT IN (SELECT id FROM deleted_buckets)) OR EXISTS (
                   SELECT 1 FROM found_versions AS v WHERE bucket = id AND NOT EXISTS (
                       SELECT 1 FROM deleted_versions AS d
                       WHERE (d.bucket, d.key, d.rank) = (v.bucket, v.key, -v.age)))
               ORDER BY id";
    db.rows(sql, &[])?
        .iter()
        .map(|row| Ok((row.decode(0)?, row.int(1)? == 1)))
        .collect()
}

/// The next page of versions after `after`: by bucket and key, and oldest first.
pub(crate) fn versions(db: &mut Db, after: Option<&Version>) -> Result<Vec<Version>> {
    let sql = "SELECT key, -age, 0, info, body, bucket, after_hole FROM found_versions AS v
               WHERE (bucket, key, age) > ($1, $2, $3) AND NOT EXISTS (
                   SELECT 1 FROM deleted_versions AS d
                   WHERE (d.bucket, d.key, d.rank) = (v.bucket, v.key, -v.age))
               ORDER BY bucket, key, age LIMIT $4";
    let (bucket, key, age) = after.map_or((0, "", 0), |last| {
        (last.bucket, &last.info.key, -last.info.rank)
    });
    let mut versions = Vec::new();
    for row in db.rows(sql, args![bucket, key, age, PAGE])? {
        let bucket = row.int(5)?;
        let info = info_of(&row)?;
        let deleted = db.rows(
            "SELECT rank FROM deleted_versions WHERE bucket = $1 AND key = $2",
            args![bucket, &info.key],
        )?;
        let deleted = deleted
            .iter()
            .map(|row| row.int(0))
            .collect::<Result<_>>()?;
        versions.push(Version {
            bucket,
            info,
            body: row.decode(4)?,
            deleted,
            is_after_hole: row.int(6)? == 1,
        });
    }
    Ok(versions)
}

/// Removes and returns a page of the versions that a set-aside history has locked, each with its
/// bucket's id.
pub(crate) fn take_locks(db: &mut Db) -> Result<Vec<(i64, ObjectInfo)>> {
    let sql = "DELETE FROM found_locks WHERE rowid IN (SELECT rowid FROM found_locks LIMIT $1)
               RETURNING key, rank, 0, info, bucket";
    db.rows(sql, args![PAGE])?
        .iter()
        .map(|row| Ok((row.int(4)?, info_of(row)?)))
        .collect()
}

/// Whether any history has deleted or overwritten this version.
pub(crate) fn is_deleted(db: &mut Db, bucket: i64, info: &ObjectInfo) -> Result<bool> {
    let sql = "SELECT 1 FROM deleted_versions WHERE bucket = $1 AND key = $2 AND rank = $3";
    Ok(db.row(sql, args![bucket, &info.key, info.rank])?.is_some())
}

/// A run's pieces; none if no document has them.
pub(crate) fn pieces(db: &mut Db, run: &[u8; 20]) -> Result<Vec<Piece>> {
    Ok(db
        .body("SELECT pieces FROM found_runs WHERE id = $1", args![run])?
        .unwrap_or_default())
}

/// A chunk with its bytes, if it has ever ridden in the journal.
pub(crate) fn loose(db: &mut Db, chunk: &Fingerprint) -> Result<Option<LooseChunk>> {
    let sql = "SELECT size, sealed FROM found_loose WHERE fingerprint = $1";
    let Some(row) = db.row(sql, args![chunk])? else {
        return Ok(None);
    };
    Ok(Some(LooseChunk {
        fingerprint: *chunk,
        size: row.int(0)? as u32,
        sealed: row.bytes(1)?.to_vec(),
    }))
}

/// Every pack that a chunk has been in, with the chunk's slot there.
pub(crate) fn slots(db: &mut Db, chunk: &Fingerprint) -> Result<Vec<(i64, Slot)>> {
    let rows = db.rows(
        "SELECT pack, body FROM found_slots WHERE fingerprint = $1 ORDER BY pack",
        args![chunk],
    )?;
    rows.iter()
        .map(|row| {
            Ok((
                row.int(0)?,
                read_plain(&mut row.bytes(1)?).ok_or_else(malformed)?,
            ))
        })
        .collect()
}

/// A pack, and every layout that it has had.
pub(crate) fn pack(db: &mut Db, number: i64) -> Result<(Option<PackInfo>, Vec<Arc<Layout>>)> {
    let info = db.body("SELECT body FROM found_packs WHERE id = $1", args![number])?;
    let layouts = db.bodies(
        "SELECT body FROM found_layouts WHERE pack = $1 ORDER BY body",
        args![number],
    )?;
    Ok((info, layouts.into_iter().map(Arc::new).collect()))
}
