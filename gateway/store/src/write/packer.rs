//! Gathers the new chunks of all uploads in one open pack.
//!
//! A full pack leaves at once. One that is not full leaves when a client waits for it and the previous such pack is
//! committed, so the busier the gateway or the slower the backends, the more uploads share one.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    Environment, Error, Result,
    catalog::{
        Change, Tx,
        chunks::{self, ChunkRow},
    },
    journal::{Journal, PendingPack, Urgency},
    limits,
    memory::{Budget, Permit},
    name::{Fingerprint, Kind, PackId},
    pack::{Item, Pack, Slot},
    pool::Pool,
    presence::Presence,
    shares::ShareStore,
    space::{self, Reservation, Space},
};

/// A pack that only stalled uploads have chunks in leaves after this long, as it holds memory and holds up gc.
const IDLE: Duration = Duration::from_secs(10);

/// An upload, and an offset in it. A pack is put in this order, so that an object's chunks lie together.
pub(super) type Origin = (i64, u64);

pub(crate) struct Packer {
    env: Environment,
    shares: Arc<ShareStore>,
    pub(super) journal: Arc<Journal>,
    pub(super) space: Arc<Space>,
    pub(super) presence: Arc<Presence>,
    memory: Budget,
    state: Mutex<Packing>,
    /// Each upload has a clone.
    pub(super) uploads: Arc<()>,
}

#[derive(Default)]
struct Packing {
    open: Option<Open>,
    /// Chunks that are in a pack, and perhaps not yet in the catalog.
    under_way: HashMap<Fingerprint, Arc<PendingPack>>,
    partial_under_way: bool,
}

/// The new chunks of one batch.
pub(super) struct Delivery {
    pub(super) place: Origin,
    pub(super) items: Vec<Item>,
    /// Those that replace a copy which cannot be read.
    pub(super) heals: Vec<Fingerprint>,
    pub(super) room: Reservation,
}

struct Open {
    pending: Arc<PendingPack>,
    items: Vec<(Origin, Item)>,
    heals: HashSet<Fingerprint>,
    bytes: usize,
    room: Reservation,
    memory: Vec<Permit>,
    wanted: bool,
    touched: Instant,
}

/// The memory that bytes in a pack take until their shares are stored.
fn weight(pool: &Pool, bytes: usize) -> usize {
    bytes + bytes * pool.code.n() / pool.code.k()
}

/// The size of a full pack: three fit in memory, and one in the reserve that compaction has when a quota is used up.
pub(crate) fn pack_bytes(memory: &Budget, pool: &Pool) -> usize {
    let by_memory = memory.total() / 3 / weight(pool, 1024) * 1024;
    let reserve = pool.active.iter().map(|backend| space::reserve(backend)).min().unwrap_or(0);
    limits::PACK_BYTES.min(by_memory).min(reserve as usize / 4 * 3 * pool.code.k())
}

impl Packer {
    pub(crate) fn new(
        env: &Environment,
        shares: &Arc<ShareStore>,
        journal: &Arc<Journal>,
        space: &Arc<Space>,
        presence: &Arc<Presence>,
        memory: &Budget,
    ) -> Self {
        Self {
            env: env.clone(),
            shares: shares.clone(),
            journal: journal.clone(),
            space: space.clone(),
            presence: presence.clone(),
            memory: memory.clone(),
            state: Mutex::default(),
            uploads: Arc::default(),
        }
    }

    pub(super) fn upload_count(&self) -> usize {
        Arc::strong_count(&self.uploads) - 1
    }

    /// Takes the chunks that are under way already out of `chunks`, and returns the packs that have them.
    pub(super) fn take_pending(&self, chunks: &mut Vec<(Fingerprint, Bytes)>) -> Vec<Arc<PendingPack>> {
        let state = self.state.lock();
        let mut pending_packs = Vec::new();
        chunks.retain(|(fingerprint, _)| !state.find(fingerprint, &mut pending_packs));
        pending_packs
    }

    /// A client waits for these packs.
    pub(super) fn want(self: &Arc<Self>, pending_packs: &[Arc<PendingPack>]) {
        let mut state = self.state.lock();
        if let Some(open) = &mut state.open {
            open.wanted |= pending_packs.iter().any(|pending| Arc::ptr_eq(pending, &open.pending));
        }
        state.send_if_wanted(self);
    }

    /// Deals with a pack that no one will come to wait for.
    pub(crate) fn tidy(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if self.upload_count() == 0 {
            for (_, item) in state.open.take_if(|open| !open.wanted).iter().flat_map(|open| &open.items) {
                state.under_way.remove(&item.fingerprint);
            }
        } else if let Some(open) = &mut state.open {
            open.wanted |= open.touched.elapsed() >= IDLE;
            state.send_if_wanted(self);
        }
    }

    /// Puts chunks in the open pack, once there is memory for them. Returns the packs that have them.
    pub(super) async fn add(self: &Arc<Self>, delivery: Delivery) -> Result<Vec<Arc<PendingPack>>> {
        let Delivery { place, mut items, heals, mut room } = delivery;
        let pool = self.shares.pool();
        let full = pack_bytes(&self.memory, &pool);
        let bytes = items.iter().map(Item::len).sum();
        // Before the wait too, lest it be for the memory that the open pack has.
        self.state.lock().send_unless_it_takes(self, bytes, full);
        let memory = self.memory.take(weight(&pool, bytes)).await?;

        let state = &mut *self.state.lock();
        let mut pending_packs = Vec::new();
        items.retain(|item| !state.find(&item.fingerprint, &mut pending_packs));
        if items.is_empty() {
            return Ok(pending_packs);
        }
        let bytes = items.iter().map(Item::len).sum();
        state.send_unless_it_takes(self, bytes, full);
        let open = state.open.get_or_insert_with(|| Open::new(self));
        state.under_way.extend(items.iter().map(|item| (item.fingerprint, open.pending.clone())));
        open.items.extend(items.into_iter().map(|item| (place, item)));
        open.heals.extend(heals);
        open.memory.push(memory);
        room.give(&mut open.room, &pool, bytes as u64);
        open.bytes += bytes;
        open.touched = Instant::now();
        pending_packs.push(open.pending.clone());
        Ok(pending_packs)
    }
}

impl Packing {
    fn find(&self, fingerprint: &Fingerprint, pending_packs: &mut Vec<Arc<PendingPack>>) -> bool {
        let pending = self.under_way.get(fingerprint);
        pending_packs
            .extend(pending.filter(|pending| !pending_packs.iter().any(|known| Arc::ptr_eq(known, pending))).cloned());
        pending.is_some()
    }

    fn send_unless_it_takes(&mut self, packer: &Arc<Packer>, bytes: usize, full: usize) {
        if let Some(open) = self.open.take_if(|open| open.bytes + bytes > full) {
            packer.env.spawn(open.send(packer.clone(), false));
        }
    }

    fn send_if_wanted(&mut self, packer: &Arc<Packer>) {
        if let Some(open) = self.open.take_if(|open| open.wanted && !self.partial_under_way) {
            self.partial_under_way = true;
            packer.env.spawn(open.send(packer.clone(), true));
        }
    }
}

impl Open {
    fn new(packer: &Packer) -> Self {
        Self {
            pending: PendingPack::new(packer.presence.holds.take()),
            items: Vec::new(),
            heals: HashSet::new(),
            bytes: 0,
            room: packer.space.empty_reservation(),
            memory: Vec::new(),
            wanted: false,
            touched: Instant::now(),
        }
    }

    async fn send(self, packer: Arc<Packer>, partial: bool) {
        let Self { pending, mut items, heals, mut room, memory, .. } = self;
        items.sort_by_key(|(place, _)| *place);
        let (fingerprints, items): (Vec<_>, Vec<_>) =
            items.into_iter().map(|(_, item)| (item.fingerprint, item)).unzip();
        let pool = packer.shares.pool();
        let process = packer.presence.id;
        let id = PackId::new(Kind::Data, pending.hold.since, 0, packer.env.random_id());
        let written = packer.shares.write_pack(&pool, id, items, pool.quorum).await;
        drop(memory);
        match written {
            Ok((pack, slots)) => {
                let urgency = if partial { Urgency::Now } else { Urgency::Lazy };
                let enter = packer.journal.enqueue(Vec::new(), urgency, Some(&pending), move |tx| {
                    tx.check_floor(id.seq)?;
                    room.spend(tx, process, pack.info.share_len)?;
                    enter(tx, pack, slots, &heals)
                });
                // If this fails, so do the commits that count on its chunks.
                let _ = enter.await;
            }
            Err(error) => {
                packer.space.refused.fetch_or(matches!(error, Error::Full(_)), SeqCst);
                packer.journal.queue.fail(&pending, error);
            }
        }
        let mut state = packer.state.lock();
        fingerprints.iter().for_each(|fingerprint| drop(state.under_way.remove(fingerprint)));
        state.partial_under_way &= !partial;
        state.send_if_wanted(&packer);
    }
}

/// A chunk that is there already stays where it is, unless it needs healing or is garbage. So a pack that lacks a
/// share never takes a chunk from one that is whole.
fn enter(tx: &mut Tx, pack: Pack, mut slots: Vec<Slot>, heals: &HashSet<Fingerprint>) -> Result<()> {
    let known = chunks::find(tx.db, slots.iter().map(|slot| &slot.fingerprint))?;
    let stamp = tx.stamp();
    for record in known.iter().flatten().filter(|record| record.refs == 0) {
        chunks::restamp(tx.db, &record.slot.fingerprint, stamp)?;
    }
    let mut known = known.into_iter();
    slots.retain(|slot| {
        let moves = |old: ChunkRow| old.slot.len == 0 || (old.refs == 0 && pack.missing.is_empty());
        known.next().flatten().is_none_or(moves) || heals.contains(&slot.fingerprint)
    });
    tx.record(Change::PutPack { pack, slots })
}
