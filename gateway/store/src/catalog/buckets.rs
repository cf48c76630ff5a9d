//! The table of buckets. Each row is checked when it is read: one flipped bit can turn versioning off.

use super::{
    Db, Row, args,
    db::{Value, malformed},
    digest::Table,
};
use crate::{Bucket, Result};

pub(crate) fn by_name(db: &mut Db, name: &str) -> Result<Option<Bucket>> {
    db.row("SELECT id, name, owner, body, checksum FROM buckets WHERE name = $1", args![name])?
        .as_ref()
        .map(checked)
        .transpose()
}

pub(crate) fn by_id(db: &mut Db, id: i64) -> Result<Option<Bucket>> {
    db.row("SELECT id, name, owner, body, checksum FROM buckets WHERE id = $1", args![id])?
        .as_ref()
        .map(checked)
        .transpose()
}

fn checked(row: &Row) -> Result<Bucket> {
    if checksum(row.values().take(4)) == row.int(4)? { row.decode(3) } else { Err(malformed()) }
}

/// Of the columns `id, name, owner, body`.
pub(super) fn checksum<'a>(columns: impl IntoIterator<Item = Value<'a>>) -> i64 {
    Table::Buckets.hash(columns) as i64
}

/// Gives the rows of format 1 their checksums.
pub(super) fn add_checksums(db: &mut Db) -> Result<()> {
    for row in db.rows("SELECT id, name, owner, body FROM buckets", &[])? {
        db.run("UPDATE buckets SET checksum = $2 WHERE id = $1", args![row.int(0)?, checksum(row.values())])?;
    }
    Ok(())
}
