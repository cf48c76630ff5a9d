//! Walks the table of versions. No index leads from a chunk back to them, as it would serve only in a disaster.

use super::{Body, Db, args};
use crate::{ObjectInfo, Result};

const PAGE: usize = 100;

pub(crate) struct Record {
    pub(crate) bucket: i64,
    pub(crate) info: ObjectInfo,
    pub(crate) body: Body,
}

/// A version's bucket, key and rank.
pub(crate) type Place = (i64, String, i64);

impl Record {
    pub(crate) fn place(&self) -> Place {
        (self.bucket, self.info.key.clone(), self.info.rank)
    }
}

/// The next versions, of all buckets.
pub(crate) fn page(db: &mut Db, after: Option<Place>) -> Result<Vec<Record>> {
    let sql = "SELECT key, rank, state, info, body, bucket FROM versions WHERE (bucket, key, rank) > ($1, $2, $3)
               ORDER BY bucket, key, rank LIMIT $4";
    let (bucket, key, rank) = after.unwrap_or_default();
    let rows = db.rows(sql, args![bucket, &key, rank, PAGE])?;
    rows.iter()
        .map(|row| Ok(Record { bucket: row.int(5)?, info: ObjectInfo::from_row(row)?, body: row.decode(4)? }))
        .collect()
}
