//! The table of the processes that share the catalog. A process is alive until its row expires.

use super::{
    Db,
    db::{Row, args},
};
use crate::{Millis, Result, time::DAY};

/// What a process says about itself.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Progress {
    /// The newest journal entry that the process knows of.
    pub(crate) seen: i64,
    /// The process needs nothing that lost its last reference in this entry or earlier.
    pub(crate) horizon: i64,
    /// The id of the process's pool.
    pub(crate) pool: i64,
}

/// Writes a process's row, and takes `returned` bytes off its allowance.
pub(crate) fn renew(
    db: &mut Db,
    id: i64,
    expires: Millis,
    progress: Progress,
    returned: i64,
) -> Result<()> {
    let sql = "INSERT INTO processes VALUES ($1, $2, $3, $4, 0, $6) ON CONFLICT (id)
               DO UPDATE SET expires = $2, seen = $3, horizon = $4,
                   allowance = processes.allowance - $5, pool = $6";
    db.run(
        sql,
        args![
            id,
            expires,
            progress.seen,
            progress.horizon,
            returned,
            progress.pool
        ],
    )
}

pub(crate) fn remove(db: &mut Db, id: i64) -> Result<()> {
    db.run("DELETE FROM processes WHERE id = $1", args![id])
}

/// Removes the rows of processes that died over a day ago, and rows that were written while the
/// clock was far ahead.
pub(crate) fn remove_stale(db: &mut Db, now: Millis) -> Result<()> {
    db.run(
        "DELETE FROM processes WHERE expires < $1 OR expires > $2",
        args![now - DAY, now + DAY / 24],
    )
}

pub(crate) fn is_alive(db: &mut Db, id: i64, now: Millis) -> Result<bool> {
    Ok(db
        .row(
            "SELECT 1 FROM processes WHERE id = $1 AND expires > $2",
            args![id, now],
        )?
        .is_some())
}

/// The progress of every live process but `id`.
pub(crate) fn others(db: &mut Db, id: i64, now: Millis) -> Result<Vec<Progress>> {
    let sql = "SELECT seen, horizon, pool FROM processes WHERE id <> $1 AND expires > $2";
    let progress = |row: &Row| {
        Ok(Progress {
            seen: row.int(0)?,
            horizon: row.int(1)?,
            pool: row.int(2)?,
        })
    };
    db.rows(sql, args![id, now])?.iter().map(progress).collect()
}

/// The latest expiry among the rows of all processes but `id`; 0 if there is no other row.
pub(crate) fn latest_expiry_of_others(db: &mut Db, id: i64) -> Result<Millis> {
    db.number(
        "SELECT COALESCE(MAX(expires), 0) FROM processes WHERE id <> $1",
        args![id],
    )
}

/// Adds `bytes`, which may be negative, to a process's allowance.
pub(crate) fn add_allowance(db: &mut Db, id: i64, bytes: i64) -> Result<()> {
    db.run(
        "UPDATE processes SET allowance = allowance + $2 WHERE id = $1",
        args![id, bytes],
    )
}

/// The allowances of all live processes together.
pub(crate) fn total_allowance(db: &mut Db, now: Millis) -> Result<i64> {
    let sql = "SELECT CAST(COALESCE(SUM(allowance), 0) AS BIGINT) FROM processes
               WHERE expires > $1 AND allowance > 0";
    db.number(sql, args![now])
}
