//! The table of notes: small named values with an expiry, which the front doors store through the
//! journal.

use super::{Db, db::args};
use crate::{Millis, Result};

/// A note's value, unless it is absent or has expired.
pub(crate) fn value(db: &mut Db, name: &str, now: Millis) -> Result<Option<Vec<u8>>> {
    let row = db.row(
        "SELECT value FROM notes WHERE name = $1 AND expires > $2",
        args![name, now],
    )?;
    row.map(|row| Ok(row.bytes(0)?.to_vec())).transpose()
}

/// The names of up to `limit` notes that have expired.
pub(crate) fn expired(db: &mut Db, now: Millis, limit: usize) -> Result<Vec<String>> {
    let rows = db.rows(
        "SELECT name FROM notes WHERE expires <= $1 LIMIT $2",
        args![now, limit],
    )?;
    rows.iter().map(|row| row.text(0)).collect()
}
