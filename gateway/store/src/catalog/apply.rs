//! Turns changes into rows, the same way for a commit and for a replay. Counts and totals follow from the rows.
//!
//! Nothing here refuses. After a gap in the journal a change may name what never arrived: a run or chunk then gets an
//! empty row that keeps its count, and fills when the content is uploaded again.

use super::{Body, Change, Content, Piece, Run, Tx, args, chunks, encode, packs};
use crate::{Multipart, ObjectInfo, Result, VersionId};

pub(super) fn apply(tx: &mut Tx, change: Change) -> Result<()> {
    match change {
        Change::Init { store, chunk_size, created } => {
            (tx.state.store, tx.state.chunk_size, tx.state.created) = (store, chunk_size, created);
            Ok(())
        }
        Change::Mark => Ok(()),
        Change::PutBucket(bucket) => {
            tx.db.run("DELETE FROM buckets WHERE name = $1", args![&bucket.name])?;
            let sql = "INSERT INTO buckets VALUES ($1, $2, $3, $4)";
            tx.db.run(sql, args![bucket.id, &bucket.name, &bucket.owner, &encode(&bucket)])
        }
        Change::DeleteBucket { bucket } => tx.db.run("DELETE FROM buckets WHERE id = $1", args![bucket]),
        Change::PutVersion { bucket, key, rank, info, body } => put_version(tx, bucket, &key, rank, &info, &body),
        Change::SetInfo { bucket, key, rank, info } => {
            let sql = "UPDATE versions SET info = $4 WHERE bucket = $1 AND key = $2 AND rank = $3";
            tx.db.run(sql, args![bucket, &key, rank, &encode(&info)])
        }
        Change::DeleteVersion { bucket, key, rank } => delete_version(tx, bucket, &key, rank),
        Change::PutUpload { bucket, upload } => {
            let (rank, expires) = (Multipart::rank_of(&upload.id), upload.resumable_until.unwrap_or(0));
            let sql = "INSERT INTO uploads VALUES ($1, $2, $3, $4, $5, $6)";
            tx.db.run(sql, args![&upload.id, bucket, &upload.key, rank, expires, &encode(&upload)])
        }
        Change::DeleteUpload { id } => {
            delete_parts(tx, &id, 0, u32::MAX)?;
            tx.db.run("DELETE FROM uploads WHERE id = $1", args![&id])
        }
        Change::PutPart { upload, part, content } => {
            refer(tx, &content)?;
            delete_parts(tx, &upload, part.number, part.number)?;
            let sql = "INSERT INTO parts VALUES ($1, $2, $3, $4)";
            tx.db.run(sql, args![&upload, part.number, &encode(&part), &encode(&content)])
        }
        Change::PutNote { name, value, expires } => {
            let sql = "INSERT INTO notes VALUES ($1, $2, $3) ON CONFLICT (name) DO UPDATE SET value = $2, expires = $3";
            tx.db.run(sql, args![&name, &value, expires])
        }
        Change::DeleteNote { name } => tx.db.run("DELETE FROM notes WHERE name = $1", args![&name]),
        Change::PutRun(pieces) => put_run(tx, &pieces),
        Change::DeleteRun(id) => delete_run(tx, &id),
        Change::PutPack { pack, slots } => {
            packs::insert(tx.db, &pack, slots.iter().map(|slot| i64::from(slot.len)).sum())?;
            chunks::put(tx, pack.number(), &slots)
        }
        Change::MovePack { pack, layout } => packs::set_layout(tx.db, pack, &layout),
        Change::DeletePack { pack } => packs::bury(tx.db, pack),
        Change::DeleteChunks(fingerprints) => chunks::delete(tx, &fingerprints),
    }
}

const NEWEST: &str = "SELECT rank, info FROM versions WHERE bucket = $1 AND key = $2 ORDER BY rank LIMIT 1";
const SET_STATE: &str = "UPDATE versions SET state = $4 WHERE bucket = $1 AND key = $2 AND rank = $3";

fn state_as_newest(info: &ObjectInfo) -> i64 {
    1 + i64::from(info.delete_marker)
}

fn put_version(tx: &mut Tx, bucket: i64, key: &str, rank: i64, info: &ObjectInfo, body: &Body) -> Result<()> {
    let newest = tx.db.row(NEWEST, args![bucket, key])?.map(|row| row.int(0)).transpose()?;
    if let Some(older) = newest.filter(|newest| rank < *newest) {
        tx.db.run(SET_STATE, args![bucket, key, older, 0])?;
    }
    let state = if newest.is_none_or(|newest| rank < newest) { state_as_newest(info) } else { 0 };
    let (sql, unnumbered) =
        ("INSERT INTO versions VALUES ($1, $2, $3, $4, $5, $6, $7)", info.version == VersionId::Null);
    tx.db.run(sql, args![bucket, key, rank, state, unnumbered, &encode(info), &encode(body)])?;
    count(tx, info, 1);
    refer(tx, &body.content)
}

fn delete_version(tx: &mut Tx, bucket: i64, key: &str, rank: i64) -> Result<()> {
    let sql = "SELECT state, info, body FROM versions WHERE bucket = $1 AND key = $2 AND rank = $3";
    let Some(row) = tx.db.row(sql, args![bucket, key, rank])? else { return Ok(()) };
    tx.db.run("DELETE FROM versions WHERE bucket = $1 AND key = $2 AND rank = $3", args![bucket, key, rank])?;
    if row.int(0)? != 0
        && let Some(next) = tx.db.row(NEWEST, args![bucket, key])?
    {
        tx.db.run(SET_STATE, args![bucket, key, next.int(0)?, state_as_newest(&next.decode(1)?)])?;
    }
    count(tx, &row.decode(1)?, -1);
    release(tx, &row.decode::<Body>(2)?.content)
}

fn count(tx: &mut Tx, info: &ObjectInfo, sign: i64) {
    tx.state.objects += sign * i64::from(!info.delete_marker);
    // Copies cost nothing, so their sizes can add up to anything.
    tx.state.logical_bytes = tx.state.logical_bytes.wrapping_add(sign * info.size as i64);
}

fn delete_parts(tx: &mut Tx, upload: &str, first: u32, last: u32) -> Result<()> {
    let sql = "SELECT content FROM parts WHERE upload = $1 AND number BETWEEN $2 AND $3";
    tx.db.bodies(sql, args![upload, first, last])?.iter().try_for_each(|content| release(tx, content))?;
    tx.db.run("DELETE FROM parts WHERE upload = $1 AND number BETWEEN $2 AND $3", args![upload, first, last])
}

fn refer(tx: &mut Tx, content: &Content) -> Result<()> {
    let sql = "INSERT INTO runs VALUES ($1, 1, 0, 0, $2) ON CONFLICT (id) DO UPDATE SET refs = runs.refs + 1";
    let no_pieces = encode(&Vec::<Piece>::new());
    content.runs.iter().try_for_each(|run| tx.db.run(sql, args![&run.id, &no_pieces]))
}

fn release(tx: &mut Tx, content: &Content) -> Result<()> {
    let (sql, stamp) = ("UPDATE runs SET refs = refs - 1, stamp = $2, died = $3 WHERE id = $1", tx.stamp());
    content.runs.iter().try_for_each(|run| tx.db.run(sql, args![&run.id, stamp, tx.now]))
}

fn put_run(tx: &mut Tx, pieces: &[Piece]) -> Result<()> {
    let (id, stamp) = (Run::of(pieces).id, tx.stamp());
    if !Run::load(tx.db, &id)?.is_empty() {
        return Ok(());
    }
    let sql = "INSERT INTO runs VALUES ($1, 0, $2, $3, $4) ON CONFLICT (id) DO UPDATE SET pieces = $4";
    tx.db.run(sql, args![&id, stamp, tx.now, &encode(pieces)])?;
    let sql = "INSERT INTO chunks VALUES ($1, 0, 0, 0, 0, 1, 0)
               ON CONFLICT (fingerprint) DO UPDATE SET refs = chunks.refs + 1";
    pieces.iter().try_for_each(|piece| tx.db.run(sql, args![&piece.fingerprint]))
}

fn delete_run(tx: &mut Tx, id: &[u8; 20]) -> Result<()> {
    let pieces = tx.db.body::<Vec<Piece>>("SELECT pieces FROM runs WHERE id = $1 AND refs = 0", args![id])?;
    let Some(pieces) = pieces else { return Ok(()) };
    let (sql, stamp) = ("UPDATE chunks SET refs = refs - 1, stamp = $2 WHERE fingerprint = $1", tx.stamp());
    pieces.iter().try_for_each(|piece| tx.db.run(sql, args![&piece.fingerprint, stamp]))?;
    tx.db.run("DELETE FROM runs WHERE id = $1", args![id])
}
