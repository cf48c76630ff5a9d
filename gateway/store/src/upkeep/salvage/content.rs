//! Finds content for salvage: for each chunk, its bytes in the journal, or a pack of which the
//! backends list at least k shares. What is found is then entered in the catalog.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use futures::{TryStreamExt, future::join_all};

use crate::{
    Error, Result,
    backend::{Backend, Fault},
    catalog::{
        Change, Session, SetAside, Tx,
        chunks::{self, Location},
        found,
        packs::{self, PackRow},
        runs,
    },
    model::{Content, Piece, Run},
    name::{Fingerprint, Kind, PackId},
    pack::{LooseChunk, Pack, ShareSet, Slot},
    pool::Pool,
    upkeep::Upkeep,
};

/// Found content is committed once it has this many chunks.
const BATCH: usize = 4096;

/// Locates the chunks of salvaged objects, and enters their packs and runs in the catalog in
/// batches.
pub(super) struct ContentFinder<'a> {
    upkeep: &'a Upkeep,
    pool: Arc<Pool>,
    /// The temporary tables that `gather` has filled.
    pub(super) found: Session,
    /// Whether to enter what is found.
    pub(super) apply: bool,
    /// The shares of data that each backend lists, with their sizes.
    listed: HashMap<String, HashMap<PackId, u64>>,
    /// The backends that gave no listing.
    pub(super) unlisted: Vec<String>,
    /// How many chunks were found that the catalog lacked.
    pub(super) chunks_found: u64,
    pending: FoundContent,
}

/// The packs, loose chunks and runs that the next flush enters in the catalog.
#[derive(Default)]
struct FoundContent {
    packs: BTreeMap<i64, FoundPack>,
    loose: BTreeMap<Fingerprint, LooseChunk>,
    runs: Vec<Vec<Piece>>,
    chunks: usize,
}

/// A pack that the backends list, and the chunks that are needed from it.
struct FoundPack {
    pack: Pack,
    /// The pack as the catalog had it, unless it was dead or unknown.
    known: Option<Pack>,
    slots: BTreeMap<Fingerprint, Slot>,
}

impl<'a> ContentFinder<'a> {
    pub(super) async fn new(upkeep: &'a Upkeep, found: Session, apply: bool) -> Self {
        let pool = upkeep.pool();
        let list = async |backend: &Arc<Backend>| {
            let mut shares = HashMap::new();
            let mut pages = backend.list(Kind::Data.folder());
            while let Some(page) = pages.try_next().await? {
                shares.extend(
                    page.iter()
                        .filter_map(|object| Some((object.id?, object.size))),
                );
            }
            Ok::<_, Fault>(shares)
        };
        let mut listed = HashMap::new();
        let mut unlisted = Vec::new();
        for (backend, shares) in pool
            .backends
            .iter()
            .zip(join_all(pool.backends.iter().map(list)).await)
        {
            match shares {
                Ok(shares) => {
                    listed.insert(backend.name().to_owned(), shares);
                }
                Err(_) => unlisted.push(backend.name().to_owned()),
            }
        }
        Self {
            upkeep,
            pool,
            found,
            apply,
            listed,
            unlisted,
            chunks_found: 0,
            pending: FoundContent::default(),
        }
    }

    /// Looks for every chunk of `content`, and returns whether all were found. The content is in
    /// the catalog after the next [`ContentFinder::flush`].
    pub(super) async fn find(&mut self, content: &Content) -> Result<bool> {
        let mut is_whole = true;
        for run in &content.runs {
            is_whole &= self.find_run(run.id).await?;
        }
        Ok(is_whole)
    }

    /// Whether the catalog has lost anything in a gap, or has a pack of which too few shares are
    /// listed.
    pub(super) async fn may_lack_content(&mut self) -> Result<bool> {
        let mut records = packs::stream(&self.upkeep.catalog, 0);
        while let Some(PackRow { pack, .. }) = records.try_next().await? {
            if pack.info.id.kind == Kind::Data && self.spare_shares(&pack)? < 0 {
                return Ok(true);
            }
        }
        self.upkeep.journal.query(chunks::any_lost_in_gap).await
    }

    /// Enters what has been found.
    pub(super) async fn flush(&mut self) -> Result<()> {
        let content = std::mem::take(&mut self.pending);
        if !self.apply
            || (content.packs.is_empty() && content.loose.is_empty() && content.runs.is_empty())
        {
            return Ok(());
        }
        self.upkeep.journal.commit(|tx| content.enter(tx)).await
    }

    async fn find_run(&mut self, id: [u8; 20]) -> Result<bool> {
        let mut pieces = self
            .upkeep
            .journal
            .query(move |db| runs::pieces(db, &id))
            .await?;
        if pieces.is_empty() {
            pieces = self.found.with(move |db| found::pieces(db, &id)).await?;
        }
        let wanted: Vec<_> = pieces
            .iter()
            .map(|piece| piece.fingerprint)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect();
        let sought = wanted.clone();
        let locations = self
            .upkeep
            .journal
            .query(move |db| chunks::locate(db, &sought))
            .await?;
        for (chunk, location) in wanted.into_iter().zip(locations) {
            let is_there = match location {
                Some(Location {
                    pack: Some(pack), ..
                }) => self.spare_shares(&pack)? >= 0,
                Some(_loose) => true,
                None => false,
            };
            if !is_there && !self.find_chunk(chunk).await? {
                return Ok(false);
            }
            self.chunks_found += u64::from(!is_there);
        }
        if pieces.is_empty() {
            return Ok(false);
        }
        self.pending.chunks += pieces.len();
        self.pending.runs.push(pieces);
        if self.pending.chunks >= BATCH {
            self.flush().await?;
        }
        Ok(true)
    }

    /// Takes a chunk from the journal or else, of the packs that have ever held it, from the one
    /// with the most spare shares. Returns whether it can be read.
    async fn find_chunk(&mut self, chunk: Fingerprint) -> Result<bool> {
        if let Some(loose) = self.found.with(move |db| found::loose(db, &chunk)).await? {
            // It counts by its bytes, so that a batch stays at a few megabytes.
            self.pending.chunks += loose.sealed.len() / 1024;
            self.pending.loose.insert(chunk, loose);
            return Ok(true);
        }
        let mut best: Option<(i64, FoundPack, Slot)> = None;
        for (number, slot) in self.found.with(move |db| found::slots(db, &chunk)).await? {
            if let Some(found_pack) = self.pending.packs.get_mut(&number) {
                found_pack.slots.insert(chunk, slot);
                return Ok(true);
            }
            let known = self
                .upkeep
                .journal
                .query(move |db| packs::one(db, number))
                .await?
                .filter(|record| !record.dead)
                .map(|record| record.pack);
            let (Some(info), layouts) = self.found.with(move |db| found::pack(db, number)).await?
            else {
                continue;
            };
            for layout in known.iter().map(|pack| pack.layout.clone()).chain(layouts) {
                let mut pack = Pack {
                    info,
                    layout,
                    missing: ShareSet::NONE,
                };
                pack.missing = self.unlisted_shares(&pack);
                let spare = self.spare_shares(&pack)?;
                if spare >= 0 && best.as_ref().is_none_or(|(most, ..)| spare > *most) {
                    best = Some((
                        spare,
                        FoundPack {
                            pack,
                            known: known.clone(),
                            slots: BTreeMap::new(),
                        },
                        slot,
                    ));
                }
            }
        }
        let Some((_, mut found_pack, slot)) = best else {
            return Ok(false);
        };
        found_pack.slots.insert(chunk, slot);
        self.pending
            .packs
            .insert(found_pack.pack.number(), found_pack);
        Ok(true)
    }

    /// The pack's shares that the backends do not list with the right size.
    fn unlisted_shares(&self, pack: &Pack) -> ShareSet {
        let size = |index: usize| {
            self.listed
                .get(&pack.layout.places[index].backend)?
                .get(&pack.share_id(index))
                .copied()
        };
        (0..pack.layout.places.len())
            .filter(|&index| size(index) != Some(pack.info.share_len.into()))
            .collect()
    }

    /// The pack's spare shares, going by the backends' listings and not by the catalog.
    fn spare_shares(&self, pack: &Pack) -> Result<i64> {
        pack.layout
            .spare_shares(self.unlisted_shares(pack), |name| {
                self.pool.backend(name).is_some()
            })
    }
}

impl FoundContent {
    fn enter(self, tx: &mut Tx) -> Result<()> {
        let mut is_unchanged = !tx.state.set_aside.is_empty();
        for (number, found_pack) in &self.packs {
            let now = packs::one(tx.db, *number)?.filter(|record| !record.dead);
            is_unchanged &= now.map(|record| record.pack.layout)
                == found_pack.known.as_ref().map(|pack| pack.layout.clone());
        }
        if !is_unchanged {
            return Err(Error::Busy(
                "another job has changed what was being salvaged".into(),
            ));
        }
        // Objects that are not restored yet may need other chunks of these packs, so the set-aside
        // range is extended to keep the packs from deletion.
        let newest = self
            .packs
            .values()
            .map(|found_pack| found_pack.pack.info.id.seq + 1)
            .max();
        if let Some(through) = newest.filter(|newest| *newest > tx.state.set_aside.through) {
            tx.record(Change::PutSetAside(SetAside {
                through,
                ..tx.state.set_aside.clone()
            }))?;
        }
        for FoundPack { pack, slots, .. } in self.packs.into_values() {
            tx.record(Change::PutPack {
                pack,
                slots: slots.into_values().collect(),
            })?;
        }
        for chunk in self.loose.into_values() {
            tx.record(Change::PutLoose(chunk))?;
        }
        self.runs
            .into_iter()
            .try_for_each(|pieces| tx.add_run(Run::of(&pieces), pieces))
    }
}
