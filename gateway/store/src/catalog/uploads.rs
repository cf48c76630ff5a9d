//! The tables of unfinished uploads and of their parts.

use super::{
    Db, ListFrom,
    db::{Row, args, malformed},
};
use crate::{Error, Multipart, Part, Result, model::Content};

pub(crate) fn find(db: &mut Db, bucket: i64, id: &str) -> Result<Option<Multipart>> {
    db.body(
        "SELECT body FROM uploads WHERE id = $1 AND bucket = $2",
        args![id, bucket],
    )
}

/// The upload with this id. Fails with `NoSuchUpload` if it has been completed or aborted.
pub(crate) fn existing(db: &mut Db, bucket: i64, id: &str) -> Result<Multipart> {
    find(db, bucket, id)?.ok_or(Error::NoSuchUpload)
}

pub(crate) fn in_bucket(db: &mut Db, bucket: i64) -> Result<Vec<Multipart>> {
    db.bodies("SELECT body FROM uploads WHERE bucket = $1", args![bucket])
}

/// Up to `limit` uploads, multipart or resumable, from `from` on.
pub(crate) fn page(
    db: &mut Db,
    bucket: i64,
    from: &ListFrom,
    limit: usize,
) -> Result<Vec<Multipart>> {
    let sql = "SELECT key, rank, body FROM uploads WHERE bucket = $1 AND (key, rank) > ($2, $3)
               ORDER BY key, rank LIMIT $4";
    let rank = from.rank.unwrap_or(i64::MIN);
    let rows = db.rows(sql, args![bucket, &from.key, rank, limit])?;
    rows.iter().map(checked).collect()
}

/// Up to `limit` multipart uploads from `from` on, with keys below `end`. Resumable uploads are
/// left out.
pub(crate) fn list_multipart(
    db: &mut Db,
    bucket: i64,
    from: &ListFrom,
    end: &[u8],
    limit: usize,
) -> Result<Vec<Multipart>> {
    let sql = "SELECT key, rank, body FROM uploads WHERE bucket = $1 AND (key, rank) > ($2, $3)
               AND key < $4 AND expires = 0 ORDER BY key, rank LIMIT $5";
    let rank = from.rank.unwrap_or(i64::MIN);
    let rows = db.rows(sql, args![bucket, &from.key, rank, end, limit])?;
    rows.iter().map(checked).collect()
}

/// Decodes the columns `key, rank, body`, and fails unless they agree. A listing goes on from the
/// key and id in the record, and would otherwise never end.
fn checked(row: &Row) -> Result<Multipart> {
    let upload: Multipart = row.decode(2)?;
    let agrees =
        upload.key.as_bytes() == row.bytes(0)? && Multipart::rank_of(&upload.id) == row.int(1)?;
    if agrees { Ok(upload) } else { Err(malformed()) }
}

/// The rank of the key's newest upload; 0 if it has none.
pub(crate) fn highest_rank(db: &mut Db, bucket: i64, key: &str) -> Result<i64> {
    db.number(
        "SELECT COALESCE(MAX(rank), 0) FROM uploads WHERE bucket = $1 AND key = $2",
        args![bucket, key],
    )
}

/// Up to `limit` parts numbered above `after`, in order.
pub(crate) fn parts_after(
    db: &mut Db,
    upload: &str,
    after: u32,
    limit: usize,
) -> Result<Vec<Part>> {
    let sql = "SELECT info FROM parts WHERE upload = $1 AND number > $2 ORDER BY number LIMIT $3";
    db.bodies(sql, args![upload, after, limit])
}

pub(crate) fn part(db: &mut Db, upload: &str, number: u32) -> Result<Option<(Part, Content)>> {
    Ok(parts(db, upload, [number])?.pop().flatten())
}

/// The parts of these numbers, in one round trip.
pub(crate) fn parts(
    db: &mut Db,
    upload: &str,
    numbers: impl IntoIterator<Item = u32>,
) -> Result<Vec<Option<(Part, Content)>>> {
    let sql = "SELECT info, content FROM parts WHERE upload = $1 AND number = $2";
    let rows = db.each(
        sql,
        numbers
            .into_iter()
            .map(|number| [upload.into(), number.into()]),
    )?;
    let part = |row: Row| Ok((row.decode(0)?, row.decode(1)?));
    rows.into_iter()
        .map(|row| row.map(part).transpose())
        .collect()
}

/// Up to `limit` upload ids that have parts but no row in `uploads`.
pub(crate) fn with_orphaned_parts(db: &mut Db, limit: usize) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT upload FROM parts
               WHERE NOT EXISTS (SELECT 1 FROM uploads WHERE id = upload) LIMIT $1";
    db.rows(sql, args![limit])?
        .iter()
        .map(|row| row.text(0))
        .collect()
}
