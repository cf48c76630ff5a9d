//! The table `outbox`: journal entries that are committed here and not yet at the backends.

use bytes::Bytes;

use super::{Db, db::args};
use crate::{Millis, Result, name::Author};

/// A journal entry in the outbox.
pub(crate) struct Unsent {
    pub(crate) seq: i64,
    pub(crate) author: Author,
    pub(crate) entry: Bytes,
    /// The process that is to send the entry; `None` if it has died or any process may send it.
    pub(crate) sender: Option<i64>,
}

/// Adds an entry for `process` to send. With a `process` of 0, any process sends it.
pub(crate) fn add(db: &mut Db, seq: i64, process: i64, author: Author, entry: &[u8]) -> Result<()> {
    db.run(
        "INSERT INTO outbox VALUES ($1, $2, $3, $4)",
        args![seq, process, author.to_int(), entry],
    )
}

/// The oldest entry, unless it comes after entry `last`.
pub(crate) fn oldest(db: &mut Db, last: i64, now: Millis) -> Result<Option<Unsent>> {
    let sql = "SELECT seq, generation, body, process,
                      (SELECT COUNT(*) FROM processes WHERE id = outbox.process AND expires > $2)
               FROM outbox WHERE seq <= $1 ORDER BY seq LIMIT 1";
    let Some(row) = db.row(sql, args![last, now])? else {
        return Ok(None);
    };
    Ok(Some(Unsent {
        seq: row.int(0)?,
        author: Author::from_int(row.int(1)?),
        entry: Bytes::copy_from_slice(row.bytes(2)?),
        sender: (row.int(4)? > 0).then_some(row.int(3)?),
    }))
}

/// Whether every entry in the outbox is by `author`.
pub(crate) fn are_all_by(db: &mut Db, author: Author) -> Result<bool> {
    let sql = "SELECT 1 FROM outbox WHERE generation <> $1 LIMIT 1";
    Ok(db.row(sql, args![author.to_int()])?.is_none())
}

pub(crate) fn newest_first(db: &mut Db) -> Result<Vec<Vec<u8>>> {
    let rows = db.rows("SELECT body FROM outbox ORDER BY seq DESC", &[])?;
    rows.iter().map(|row| Ok(row.bytes(0)?.to_vec())).collect()
}

pub(crate) fn remove(db: &mut Db, seq: i64) -> Result<()> {
    db.run("DELETE FROM outbox WHERE seq = $1", args![seq])
}

pub(crate) fn clear(db: &mut Db) -> Result<()> {
    db.run("DELETE FROM outbox", &[])
}
