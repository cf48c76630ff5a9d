//! The table of what has been asked of each backend, with a row for each backend and hour.
//!
//! Nothing but a report depends on these rows, so a malformed one counts as absent.

use std::collections::BTreeMap;

use super::{
    Db, State,
    db::{Row, args},
};
use crate::{
    BackendTally, Millis, Result, TALLY_DAYS, Tally,
    record::{Record, encode, read_plain, write_plain},
};

const HOUR: Millis = 3_600_000;
/// The format that adds the table.
const FIRST_FORMAT: i64 = 2;

/// Adds counts to a backend's row for the hour of `now`.
pub(crate) fn add(db: &mut Db, backend: &str, now: Millis, mut sum: BackendTally) -> Result<()> {
    let hour = now / HOUR;
    let row = db.row(
        "SELECT body FROM tallies WHERE backend = $1 AND hour = $2",
        args![backend, hour],
    )?;
    if let Some(earlier) = row.as_ref().and_then(body) {
        sum.add(earlier);
    }
    db.run(
        "INSERT INTO tallies VALUES ($1, $2, $3) ON CONFLICT (backend, hour) DO UPDATE SET body = \
         $3",
        args![backend, hour, &encode(&sum)],
    )
}

/// Deletes the rows that no report covers any more.
pub(crate) fn remove_old(db: &mut Db, now: Millis) -> Result<()> {
    db.run(
        "DELETE FROM tallies WHERE hour < $1",
        args![first_hour(now)],
    )
}

/// The sums of the last [`TALLY_DAYS`], by backend.
pub(crate) fn recent(db: &mut Db, now: Millis) -> Result<BTreeMap<String, BackendTally>> {
    let mut sums = BTreeMap::<String, BackendTally>::new();
    if State::format(db, false)? < FIRST_FORMAT {
        return Ok(sums);
    }
    let rows = db.rows(
        "SELECT body, backend FROM tallies WHERE hour >= $1",
        args![first_hour(now)],
    )?;
    for row in rows {
        if let Some((counts, backend)) = body(&row).zip(row.text(1).ok()) {
            let sum = sums.entry(backend);
            sum.and_modify(|sum| sum.add(counts)).or_insert(counts);
        }
    }
    Ok(sums)
}

fn first_hour(now: Millis) -> i64 {
    now / HOUR + 1 - 24 * i64::from(TALLY_DAYS)
}

fn body(row: &Row) -> Option<BackendTally> {
    row.decode(0).ok()
}

impl Record for BackendTally {
    fn write_fields(&self, out: &mut Vec<u8>) {
        let Tally {
            puts,
            lists,
            gets,
            deletes,
            egress_bytes,
        } = self.tally;
        write_plain(out, &(self.since, puts, lists, gets, deletes, egress_bytes));
    }

    fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self> {
        let (since, puts, lists, gets, deletes, egress_bytes) =
            read_plain(input).filter(|_| version == 1)?;
        let tally = Tally {
            puts,
            lists,
            gets,
            deletes,
            egress_bytes,
        };
        Some(Self { since, tally })
    }
}
