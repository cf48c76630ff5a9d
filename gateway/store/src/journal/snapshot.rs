//! Writes the whole catalog as the changes that would rebuild it, so that the journal before that can go.

use super::{Journal, entry::Header};
use crate::{
    Error, Result,
    catalog::{Change, Dump, Lineage, Session, State, audit, packs},
    holds::Hold,
    name::{Author, Kind, PackId},
    pack::Pack,
    record::encode,
};

/// Bytes of changes in a part, before compression.
const PART_BYTES: usize = 4 << 20;
/// What one more object to list and fetch weighs in a recovery, in bytes.
const ENTRY_WEIGHT: u64 = 16 << 10;

/// Whether replaying the journal would take half as long as restoring the snapshot. Snapshots then cost at most a
/// fixed multiple of what the journal does.
pub(crate) fn is_worthwhile(state: &State) -> bool {
    let entries = (state.flushed - state.trimmed).max(0) as u64;
    state.snapshot_due || (entries > 0 && state.journal_bytes + entries * ENTRY_WEIGHT >= state.snapshot_bytes / 2)
}

/// Writes a snapshot to all n backends, after which gc may delete what it [`replaces`].
pub(crate) struct Writer<'a> {
    journal: &'a Journal,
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
    pub(crate) async fn begin(journal: &'a Journal) -> Result<Self> {
        let state = journal.catalog.state().await?;
        // An entry that was inherited may lie at other backends. One of this catalog's own will do for every try.
        let is_inherited = state.snapshot_due && state.newest_author() != Author::of_claim(state.claim);
        if state.head == state.trimmed || state.unrecorded || is_inherited {
            journal.commit_empty_entry().await?;
        }
        let hold = journal.presence.holds.take();
        let mut session = journal.catalog.snapshot().await?;
        let (sound, lineage) = session.with(|db| Ok((audit::audit(db)?, Lineage::load(db)?))).await?;
        let state = sound.state();
        let State { head, author, link, store, chunk_size, created, .. } = *state;
        let first = [
            Change::Init { store, chunk_size, created },
            Change::PutLineage(lineage),
            Change::PutSetAside(state.set_aside.clone()),
        ];
        journal.sync().await?;
        Ok(Self {
            journal,
            session: Some(session),
            _hold: hold,
            header: Header {
                seq: head,
                generation: author,
                time: state.clock.read(&journal.env).trusted(),
                link,
                more: true,
            },
            next: Some(PackId::document(Kind::Snapshot, head, state.newest_author(), journal.env.random_id() / 2 + 1)),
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
        let mut dump = std::mem::take(&mut self.dump);
        let mut changes = std::mem::take(&mut self.changes);
        (self.dump, changes) =
            session.with(move |db| dump.fill(db, &mut changes, PART_BYTES).map(|()| (dump, changes))).await?;
        let part = Header { more: !self.dump.is_done(), ..self.header }.with(&changes);
        let pool = self.journal.pool();
        let bytes = part.len() as u64;
        self.journal.space.check_reserve(&pool.active, self.share_bytes() + bytes / pool.code.k() as u64).await?;
        self.unentered.push(id);
        self.parts.push(self.journal.shares.write_document(id, part.into(), true).await?);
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
        self.parts.iter().map(|part| u64::from(part.info.share_len)).sum()
    }

    async fn enter(&mut self) -> Result<()> {
        let seq = self.header.seq;
        let bytes = self.share_bytes();
        let parts = std::mem::take(&mut self.parts);
        // A transaction that fails may still have committed, so from here on only the sweep may judge the parts.
        self.unentered.clear();
        let enter = self.journal.catalog.write(true, move |tx| {
            tx.check_floor(seq)?;
            // Another process has written one meanwhile.
            if seq <= tx.state.trimmed {
                return Ok(());
            }
            for part in &parts {
                packs::insert(tx.db, part, 1)?;
                for backend in part.holders() {
                    let newest = &mut tx.state.backend(backend).newest;
                    *newest = newest.filter(|id| !replaces(seq, *id)).or(Some(part.info.id));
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
