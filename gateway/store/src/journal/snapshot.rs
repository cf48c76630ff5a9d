//! Writes the whole catalog as the changes that would rebuild it, so that the journal before that can go.

use super::entry::Header;
use crate::{
    Error, Result,
    catalog::{Change, Db, Lineage, Row, Session, State, args, audit, chunks, encode, packs},
    engine::Engine,
    holds::Hold,
    pack::{Author, Kind, Pack, PackId, document},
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

/// The most that the next snapshot takes at each backend: it says no more than the last one and the entries since.
pub(crate) fn most_bytes(state: &State) -> u64 {
    state.snapshot_bytes.saturating_add(state.journal_bytes)
}

/// Writes a snapshot to all n backends, after which gc may delete what it [`replaces`].
pub(crate) struct Writer<'a> {
    engine: &'a Engine,
    /// Sees the catalog as it was at the start. `None` once the snapshot is done or has failed.
    session: Option<Session>,
    /// Keeps the sweep from the parts before they are entered.
    _hold: Hold,
    header: Header,
    next: Option<PackId>,
    dump: Dump,
    changes: Vec<u8>,
    parts: Vec<Pack>,
    /// The names of the parts that were begun, and that nothing will enter unless this writer does.
    unentered: Vec<PackId>,
}

impl<'a> Writer<'a> {
    /// Fails if the catalog is damaged: its snapshot would replace the journal, which is not.
    pub(crate) async fn begin(engine: &'a Engine) -> Result<Self> {
        let state = engine.catalog.state().await?;
        // An entry that was inherited may lie at other backends. One of this catalog's own will do for every try.
        let is_inherited = state.snapshot_due && state.newest_author() != Author::of_claim(state.claim);
        if state.head == state.trimmed || state.unrecorded || is_inherited {
            engine.mark().await?;
        }
        let hold = engine.holds.take();
        let mut session = engine.catalog.snapshot().await?;
        let (sound, lineage) = session.with(|db| Ok((audit::audit(db)?, Lineage::load(db)?))).await?;
        let state = sound.state();
        let State { head, author, link, store, chunk_size, created, .. } = *state;
        let first = [
            Change::Init { store, chunk_size, created },
            Change::PutLineage(lineage),
            Change::PutSetAside(state.set_aside.clone()),
        ];
        engine.barrier().await?;
        Ok(Self {
            engine,
            session: Some(session),
            _hold: hold,
            header: Header {
                seq: head,
                generation: author,
                time: state.clock.read(&engine.env).trusted(),
                link,
                more: true,
            },
            next: Some(PackId::document(Kind::Snapshot, head, state.newest_author(), engine.env.random_id() / 2 + 1)),
            dump: Dump::default(),
            changes: first.iter().flat_map(encode).collect(),
            parts: Vec::new(),
            unentered: Vec::new(),
        })
    }

    /// Returns the bytes of the part, or `None` if there was none left.
    pub(crate) async fn write_part(&mut self) -> Result<Option<u64>> {
        let Some(mut session) = self.session.take() else { return Ok(None) };
        let id = self.next.ok_or(Error::TooLarge("a snapshot has at most 65,536 parts".into()))?;
        self.next = id.next_part();
        let (mut dump, mut changes) = (std::mem::take(&mut self.dump), std::mem::take(&mut self.changes));
        (self.dump, changes) = session.with(move |db| dump.fill(db, &mut changes).map(|()| (dump, changes))).await?;
        let part = Header { more: !self.dump.is_done(), ..self.header }.with(&changes);
        let pool = self.engine.pool();
        let bytes = part.len() as u64;
        self.engine.check_reserve(&pool.active, self.share_bytes() + bytes / pool.code.k() as u64).await?;
        self.unentered.push(id);
        self.parts.push(document::write(self.engine, id, part.into(), true).await?);
        if self.dump.is_done() {
            session.commit().await?;
            self.enter().await?;
        } else {
            self.session = Some(session);
        }
        Ok(Some(bytes))
    }

    /// Ends the snapshot, and returns the names of the parts that it leaves behind if it failed.
    pub(crate) fn abandon(self) -> Vec<PackId> {
        self.unentered
    }

    fn share_bytes(&self) -> u64 {
        self.parts.iter().map(|part| u64::from(part.facts.share_len)).sum()
    }

    async fn enter(&mut self) -> Result<()> {
        let seq = self.header.seq;
        let bytes = self.share_bytes();
        let parts = std::mem::take(&mut self.parts);
        // A transaction that fails may still have committed, so from here on only the sweep may judge the parts.
        self.unentered.clear();
        let enter = self.engine.catalog.write(true, move |tx| {
            tx.check_floor(seq)?;
            // Another process has written one meanwhile.
            if seq <= tx.state.trimmed {
                return Ok(());
            }
            for part in &parts {
                packs::insert(tx.db, part, 1)?;
                for backend in part.holders() {
                    let newest = &mut tx.state.backend(backend).newest;
                    *newest = newest.filter(|id| !replaces(seq, *id)).or(Some(part.facts.id));
                }
            }
            tx.state.trimmed = seq;
            tx.state.snapshot_bytes = bytes;
            tx.state.journal_bytes = 0;
            tx.state.snapshot_due = false;
            tx.state.journal_is_broken = false;
            tx.state.inherited.clear();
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
        for packs::Record { pack, live, .. } in page {
            self.after.0 = pack.number();
            if pack.facts.id.kind == Kind::Data {
                let slots = chunks::in_pack(db, pack.number())?;
                // They come through an index, which the audit does not read.
                if slots.iter().map(|slot| i64::from(slot.len)).sum::<i64>() != live {
                    return Err(audit::damaged("an index lacks a chunk"));
                }
                out.extend(encode(&Change::PutPack { pack, slots }));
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
