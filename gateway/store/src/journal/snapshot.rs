//! Writes the whole catalog as the changes that would rebuild it, so that the journal before that can go.

use super::entry::Header;
use crate::{
    Result,
    catalog::{Change, Db, Row, Session, State, args, chunks, encode, packs},
    engine::Engine,
    pack::{Kind, Pack, PackId, document},
};

/// Bytes of changes in a part, before compression.
const PART_BYTES: usize = 4 << 20;
/// What one more object to list and fetch weighs in a recovery, in bytes.
const ENTRY_WEIGHT: u64 = 16 << 10;
const ROWS: usize = 64;

/// Whether replaying the journal would take half as long as restoring the snapshot. Snapshots then cost at most a
/// fixed multiple of what the journal does.
pub(crate) fn is_worthwhile(state: &State) -> bool {
    let entries = (state.flushed - state.trimmed).max(0) as u64;
    state.snapshot_due || (entries > 0 && state.journal_bytes + entries * ENTRY_WEIGHT >= state.snapshot_bytes / 2)
}

/// Writes a snapshot to all n backends, after which gc may delete what it [`replaces`].
pub(crate) struct Writer<'a> {
    engine: &'a Engine,
    /// Sees the catalog as it was at the start. `None` once the snapshot is done or has failed.
    session: Option<Session>,
    header: Header,
    first: PackId,
    dump: Dump,
    changes: Vec<u8>,
    parts: Vec<Pack>,
}

impl<'a> Writer<'a> {
    pub(crate) async fn begin(engine: &'a Engine) -> Result<Self> {
        let state = engine.catalog.state().await?;
        if state.head == state.trimmed {
            engine.mark().await?;
        }
        let mut session = engine.catalog.snapshot().await?;
        let State { head, author, link, store, chunk_size, created, .. } =
            session.with(|db| State::load(db, false)).await?;
        engine.barrier().await?;
        Ok(Self {
            engine,
            session: Some(session),
            header: Header { seq: head, generation: author, time: engine.env.now(), link, more: true },
            first: PackId::new(Kind::Snapshot, head, author, engine.env.random_id() / 2 + 1),
            dump: Dump::default(),
            changes: encode(&Change::Init { store, chunk_size, created }),
            parts: Vec::new(),
        })
    }

    /// Returns the bytes of the part, or `None` if there was none left.
    pub(crate) async fn write_part(&mut self) -> Result<Option<u64>> {
        let Some(mut session) = self.session.take() else { return Ok(None) };
        let (mut dump, mut changes) = (std::mem::take(&mut self.dump), std::mem::take(&mut self.changes));
        (self.dump, changes) = session.with(move |db| dump.fill(db, &mut changes).map(|()| (dump, changes))).await?;
        let part = Header { more: !self.dump.is_done(), ..self.header }.with(&changes);
        let (pool, count, bytes) = (self.engine.pool(), self.parts.len(), part.len() as u64);
        let id = PackId { part: count as u32, number: self.first.number + count as i64, ..self.first };
        self.engine.check_reserve(&pool.active, self.share_bytes() + bytes / pool.code.k() as u64).await?;
        self.parts.push(document::write(self.engine, id, part.into(), true).await?);
        if self.dump.is_done() {
            session.commit().await?;
            self.enter().await?;
        } else {
            self.session = Some(session);
        }
        Ok(Some(bytes))
    }

    fn share_bytes(&self) -> u64 {
        self.parts.iter().map(|part| u64::from(part.facts.share_len)).sum()
    }

    async fn enter(&mut self) -> Result<()> {
        let (seq, bytes, parts) = (self.header.seq, self.share_bytes(), std::mem::take(&mut self.parts));
        let enter = self.engine.catalog.write(true, move |tx| {
            // Otherwise another process has written one meanwhile, and this one is left for the sweep.
            if seq > tx.state.trimmed {
                parts.iter().try_for_each(|part| packs::insert(tx.db, part, 1))?;
                (tx.state.trimmed, tx.state.snapshot_bytes) = (seq, bytes);
                (tx.state.journal_bytes, tx.state.snapshot_due) = (0, false);
            }
            Ok(())
        });
        enter.await
    }
}

/// Whether the snapshot of entry `trimmed` has replaced this pack.
pub(crate) fn replaces(trimmed: i64, id: PackId) -> bool {
    (id.kind == Kind::Journal && id.seq <= trimmed) || (id.kind == Kind::Snapshot && id.seq < trimmed)
}

/// A place in a walk over all tables, in an order in which every change finds what it refers to.
#[derive(Default)]
struct Dump {
    table: usize,
    after: (i64, Vec<u8>, Option<i64>),
}

type Table = (&'static str, fn(&Row) -> Result<Change>);

/// Each query starts with the three columns of [`Dump::after`]; a table with a shorter key fills in.
const TABLES: [Table; 6] = [
    ("SELECT 0, id, 0, pieces FROM runs WHERE id > $2 ORDER BY id LIMIT $4", |row| Ok(Change::PutRun(row.decode(3)?))),
    ("SELECT id, name, 0, body FROM buckets WHERE id > $1 ORDER BY id LIMIT $4", |row| {
        Ok(Change::PutBucket(row.decode(3)?))
    }),
    (
        "SELECT bucket, key, rank, info, body FROM versions WHERE (bucket, key, rank) > ($1, $2, $3)
         ORDER BY bucket, key, rank LIMIT $4",
        |row| {
            let (info, body) = (row.decode(3)?, row.decode(4)?);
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
    fn is_done(&self) -> bool {
        self.table > TABLES.len()
    }

    fn fill(&mut self, db: &mut Db, out: &mut Vec<u8>) -> Result<()> {
        while !self.is_done() && out.len() < PART_BYTES {
            let more = if self.table == 0 { self.packs(db, out)? } else { self.rows(db, out)? };
            if !more {
                *self = Self { table: self.table + 1, ..Self::default() };
            }
        }
        Ok(())
    }

    fn packs(&mut self, db: &mut Db, out: &mut Vec<u8>) -> Result<bool> {
        let page = packs::page(db, self.after.0)?;
        let more = !page.is_empty();
        for packs::Record { pack, .. } in page {
            self.after.0 = pack.number();
            if pack.facts.id.kind == Kind::Data {
                out.extend(encode(&Change::PutPack { slots: chunks::in_pack(db, pack.number())?, pack }));
            }
            if out.len() >= PART_BYTES {
                break;
            }
        }
        Ok(more)
    }

    fn rows(&mut self, db: &mut Db, out: &mut Vec<u8>) -> Result<bool> {
        let (sql, change) = TABLES[self.table - 1];
        let rows = db.rows(sql, args![self.after.0, &self.after.1, self.after.2.unwrap_or(i64::MIN), ROWS])?;
        for row in &rows {
            self.after = (row.int(0)?, row.bytes(1)?.to_vec(), Some(row.int(2)?));
            out.extend(encode(&change(row)?));
            if out.len() >= PART_BYTES {
                break;
            }
        }
        Ok(!rows.is_empty())
    }
}
