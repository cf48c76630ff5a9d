//! The table of published pins: the runs and chunks that requests under way need. A pin counts only
//! while its process is alive.

use super::{Db, db::args};
use crate::{Result, holds::Publication};

/// Brings a process's pins up to date, and notes that it has answered.
pub(crate) fn publish(db: &mut Db, process: i64, publication: &Publication) -> Result<()> {
    // An earlier attempt may have added some of the pins already.
    let added = publication.added.iter().map(|(pin, _)| pin);
    for pin in publication.released.iter().chain(added) {
        let sql = "DELETE FROM pins WHERE process = $1 AND pin = $2";
        db.run(sql, args![process, *pin])?;
    }
    for (pin, names) in &publication.added {
        for name in names.iter() {
            let sql = "INSERT INTO pins VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
            db.run(sql, args![process, *pin, name])?;
        }
    }
    db.run("DELETE FROM pins_wanted WHERE process = $1", args![process])
}

/// Asks every process but `asker` to publish its pins, if it has some in the catalog already or
/// holds something from before `entry`.
pub(crate) fn ask(db: &mut Db, asker: i64, entry: i64) -> Result<()> {
    let sql = "INSERT INTO pins_wanted SELECT id FROM processes WHERE id <> $1
               AND (horizon < $2 OR EXISTS (SELECT 1 FROM pins WHERE process = processes.id))
               ON CONFLICT DO NOTHING";
    db.run(sql, args![asker, entry])
}

pub(crate) fn is_asked(db: &mut Db, process: i64) -> Result<bool> {
    let sql = "SELECT 1 FROM pins_wanted WHERE process = $1";
    Ok(db.row(sql, args![process])?.is_some())
}

/// Whether a live process has yet to answer.
pub(crate) fn is_any_asked(db: &mut Db, now: i64) -> Result<bool> {
    let sql = "SELECT 1 FROM pins_wanted JOIN processes ON id = process WHERE expires > $1 LIMIT 1";
    Ok(db.row(sql, args![now])?.is_some())
}

/// Removes what is left of processes that have no row any more.
pub(crate) fn remove_orphans(db: &mut Db) -> Result<()> {
    for sql in [
        "DELETE FROM pins WHERE process NOT IN (SELECT id FROM processes)",
        "DELETE FROM pins_wanted WHERE process NOT IN (SELECT id FROM processes)",
    ] {
        db.run(sql, &[])?;
    }
    Ok(())
}
