//! Reads the whole catalog as the changes that would rebuild it.

use super::{
    Change, Db, audit, chunks,
    db::{Row, args},
    packs::{self, PackRow},
};
use crate::{Result, name::Kind, record::encode};

/// Rows in one query.
const ROWS: usize = 64;

/// A place in a walk over all tables, in an order in which every change finds what it refers to.
#[derive(Default)]
pub(crate) struct Dump {
    table: usize,
    after: (i64, Vec<u8>, Option<i64>),
}

type Query = (&'static str, fn(&Row) -> Result<Change>);

/// Each query starts with the three columns of [`Dump::after`]; a table with a shorter key fills in.
const TABLES: [Query; 6] = [
    ("SELECT 0, id, 0, pieces FROM runs WHERE id > $2 ORDER BY id LIMIT $4", |row| Ok(Change::PutRun(row.decode(3)?))),
    ("SELECT id, name, 0, body FROM buckets WHERE id > $1 ORDER BY id LIMIT $4", |row| {
        Ok(Change::PutBucket(row.decode(3)?))
    }),
    (
        "SELECT bucket, key, rank, info, body FROM versions WHERE (bucket, key, rank) > ($1, $2, $3)
         ORDER BY bucket, key, rank LIMIT $4",
        |row| {
            let info = row.decode(3)?;
            let body = row.decode(4)?;
            Ok(Change::PutVersion { bucket: row.int(0)?, key: row.text(1)?, rank: row.int(2)?, info, body })
        },
    ),
    ("SELECT bucket, id, 0, body FROM uploads WHERE id > $2 ORDER BY id LIMIT $4", |row| {
        Ok(Change::PutUpload { bucket: row.int(0)?, upload: row.decode(3)? })
    }),
    (
        "SELECT 0, upload, number, info, content FROM parts WHERE (upload, number) > ($2, $3)
         ORDER BY upload, number LIMIT $4",
        |row| Ok(Change::PutPart { upload: row.text(1)?, part: row.decode(3)?, content: row.decode(4)? }),
    ),
    ("SELECT 0, name, expires, value FROM notes WHERE name > $2 ORDER BY name LIMIT $4", |row| {
        Ok(Change::PutNote { name: row.text(1)?, value: row.bytes(3)?.to_vec(), expires: row.int(2)? })
    }),
];

impl Dump {
    pub(crate) fn is_done(&self) -> bool {
        self.table > TABLES.len()
    }

    /// Appends changes to `out` until it has `enough` bytes or the dump is done.
    pub(crate) fn fill(&mut self, db: &mut Db, out: &mut Vec<u8>, enough: usize) -> Result<()> {
        while !self.is_done() && out.len() < enough {
            let more = if self.table == 0 { self.packs(db, out, enough)? } else { self.rows(db, out, enough)? };
            if !more {
                *self = Self { table: self.table + 1, ..Self::default() };
            }
        }
        Ok(())
    }

    fn packs(&mut self, db: &mut Db, out: &mut Vec<u8>, enough: usize) -> Result<bool> {
        let page = packs::page(db, self.after.0)?;
        let more = !page.is_empty();
        for PackRow { pack, live, .. } in page {
            self.after.0 = pack.number();
            if pack.info.id.kind == Kind::Data {
                let slots = chunks::in_pack(db, pack.number())?;
                // They come through an index, which the audit does not read.
                if slots.iter().map(|slot| i64::from(slot.len)).sum::<i64>() != live {
                    return Err(audit::damaged("an index lacks a chunk"));
                }
                out.extend(encode(&Change::PutPack { pack, slots }));
            }
            if out.len() >= enough {
                break;
            }
        }
        Ok(more)
    }

    fn rows(&mut self, db: &mut Db, out: &mut Vec<u8>, enough: usize) -> Result<bool> {
        let (sql, change) = TABLES[self.table - 1];
        let rows = db.rows(sql, args![self.after.0, &self.after.1, self.after.2.unwrap_or(i64::MIN), ROWS])?;
        for row in &rows {
            self.after = (row.int(0)?, row.bytes(1)?.to_vec(), Some(row.int(2)?));
            out.extend(encode(&change(row)?));
            if out.len() >= enough {
                break;
            }
        }
        Ok(!rows.is_empty())
    }
}
