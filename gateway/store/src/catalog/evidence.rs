//! What the catalog remembers only so that it can later prove that a share may be deleted.

use super::{Db, db::args};
use crate::{Millis, Result, name::PackId, pack::ShareSet};

/// Why this catalog knows a share name that no pack uses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum OwnName {
    /// This catalog began to write shares under the name, and has not committed them.
    Begun,
    /// This catalog has moved the share to another name or backend.
    Vacated,
}

/// Records that this catalog has used the name `id`, so that a share found there is provably its
/// own leftover.
pub(crate) fn note_name(db: &mut Db, id: PackId, why: OwnName, now: Millis) -> Result<()> {
    let sql = "INSERT INTO own_names VALUES ($1, $2, $3, $4) ON CONFLICT (pack, seq)
               DO UPDATE SET vacated = $3, since = $4";
    db.run(sql, args![id.number, id.seq, why == OwnName::Vacated, now])
}

pub(super) fn forget_name(db: &mut Db, id: PackId) -> Result<()> {
    db.run(
        "DELETE FROM own_names WHERE pack = $1 AND seq = $2",
        args![id.number, id.seq],
    )
}

/// What is recorded about each of `ids`, in order.
pub(crate) fn own_names(db: &mut Db, ids: &[PackId]) -> Result<Vec<Option<OwnName>>> {
    let sql = "SELECT vacated FROM own_names WHERE pack = $1 AND seq = $2";
    let rows = db.each(sql, ids.iter().map(|id| [id.number.into(), id.seq.into()]))?;
    let why = |vacated| {
        if vacated == 1 {
            OwnName::Vacated
        } else {
            OwnName::Begun
        }
    };
    rows.iter()
        .map(|row| row.as_ref().map(|row| row.int(0).map(why)).transpose())
        .collect()
}

/// Forgets the names that were noted before `time`.
pub(crate) fn forget_names_before(db: &mut Db, time: Millis) -> Result<()> {
    db.run("DELETE FROM own_names WHERE since < $1", args![time])
}

/// What the catalog recorded when a data pack was declared dead.
pub(crate) struct Death {
    /// The journal entry that declares the pack dead.
    pub(crate) entry: i64,
    /// The shares that the pack lacked at that time.
    pub(crate) missing: ShareSet,
    /// The number of each pack that referenced chunks moved to, with the journal entry that records
    /// the move.
    pub(crate) successors: Vec<(i64, i64)>,
}

pub(crate) fn death(db: &mut Db, pack: i64) -> Result<Option<Death>> {
    let Some(row) = db.row(
        "SELECT entry, missing FROM deaths WHERE pack = $1",
        args![pack],
    )?
    else {
        return Ok(None);
    };
    let successors = db.rows(
        "SELECT successor, entry FROM successors WHERE pack = $1",
        args![pack],
    )?;
    let successors = successors
        .iter()
        .map(|row| Ok((row.int(0)?, row.int(1)?)))
        .collect::<Result<_>>()?;
    Ok(Some(Death {
        entry: row.int(0)?,
        missing: ShareSet::from_bits(row.int(1)? as u64),
        successors,
    }))
}

pub(super) fn note_death(db: &mut Db, pack: i64, entry: i64, missing: ShareSet) -> Result<()> {
    db.run(
        "INSERT INTO deaths VALUES ($1, $2, $3) ON CONFLICT (pack) DO NOTHING",
        args![pack, entry, missing],
    )
}

/// Records that chunks moved from `pack` to `successor` in `entry`. Every pack that `pack` had
/// replaced gets the same successor.
pub(super) fn note_successor(db: &mut Db, pack: i64, successor: i64, entry: i64) -> Result<()> {
    let sql = "INSERT INTO successors SELECT pack, $2, $3 FROM successors WHERE successor = $1
               UNION SELECT $1, $2, $3 WHERE 1 = 1 ON CONFLICT (pack, successor)
               DO UPDATE SET entry = $3";
    db.run(sql, args![pack, successor, entry])
}

pub(super) fn forget_death(db: &mut Db, pack: i64) -> Result<()> {
    db.run("DELETE FROM deaths WHERE pack = $1", args![pack])?;
    db.run("DELETE FROM successors WHERE pack = $1", args![pack])
}
