//! Gathers the new chunks of all uploads in one open pack.
//!
//! A full pack is sent at once. A partial pack is sent when a client waits for it and the previous
//! partial pack is committed. So the busier the gateway or the slower the backends, the more
//! uploads share a pack.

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
    room,
    shares::{MayTake, ShareStore, Written},
    space::{Reservation, Space},
};

/// An open pack that gets no chunk for this long is sent, since it ties up memory and delays gc.
/// That happens when all its uploads have stalled.
const MAX_IDLE: Duration = Duration::from_secs(10);

/// The id of an upload, and an offset in the upload. A pack's chunks are sorted by this, so that an
/// object's chunks lie together.
pub(super) type UploadPosition = (i64, u64);

/// Fills the open pack, and writes packs to the backends and enters them in the catalog.
pub(crate) struct Packer {
    env: Environment,
    shares: Arc<ShareStore>,
    pub(super) journal: Arc<Journal>,
    pub(super) space: Arc<Space>,
    pub(super) presence: Arc<Presence>,
    memory: Budget,
    state: Mutex<PackerState>,
    /// Each upload holds a clone, so the reference count tells how many uploads are under way.
    pub(super) uploads: Arc<()>,
}

#[derive(Default)]
struct PackerState {
    open: Option<OpenPack>,
    /// The chunks in the open pack and in packs that are being sent, which the catalog may not have
    /// yet.
    under_way: HashMap<Fingerprint, Arc<PendingPack>>,
    /// Whether a partial pack is being sent. Only one is sent at a time.
    partial_under_way: bool,
}

/// The new chunks of one batch.
pub(super) struct NewChunks {
    pub(super) position: UploadPosition,
    pub(super) items: Vec<Item>,
    /// The chunks among `items` that replace a stored copy which cannot be read.
    pub(super) heals: Vec<Fingerprint>,
    pub(super) reservation: Reservation,
}

/// The pack that is being filled.
struct OpenPack {
    pending: Arc<PendingPack>,
    items: Vec<(UploadPosition, Item)>,
    heals: HashSet<Fingerprint>,
    bytes: usize,
    reservation: Reservation,
    memory: Vec<Permit>,
    /// Whether to send the pack without waiting for it to fill.
    wanted: bool,
    /// When chunks were last added.
    touched: Instant,
}

/// The memory that `bytes` of a pack take, with their shares, until the shares are stored.
fn memory_for(pool: &Pool, bytes: usize) -> usize {
    bytes + bytes * pool.code.n() / pool.code.k()
}

/// The size of a full pack. Three packs must fit in memory, and one pack's shares must fit in the
/// reserve that compaction uses when a quota is used up.
pub(crate) fn pack_bytes(memory: &Budget, pool: &Pool) -> usize {
    let by_memory = memory.total() / 3 / memory_for(pool, 1024) * 1024;
    let reserve = pool
        .active
        .iter()
        .map(|backend| room::reserve(&backend.options, pool.has_spares()))
        .min()
        .unwrap_or(0);
    limits::PACK_BYTES
        .min(by_memory)
        .min(reserve as usize / 4 * 3 * pool.code.k())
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

    /// Removes from `chunks` the chunks that are in a pending pack already, and returns those
    /// packs.
    pub(super) fn take_pending(
        &self,
        chunks: &mut Vec<(Fingerprint, Bytes)>,
    ) -> Vec<Arc<PendingPack>> {
        let state = self.state.lock();
        let mut pending_packs = Vec::new();
        chunks.retain(|(fingerprint, _)| !state.find(fingerprint, &mut pending_packs));
        pending_packs
    }

    /// Notes that a client waits for these packs. If the open pack is among them, it is sent as
    /// soon as possible.
    pub(super) fn want(self: &Arc<Self>, pending_packs: &[Arc<PendingPack>]) {
        let mut state = self.state.lock();
        if let Some(open) = &mut state.open {
            open.wanted |= pending_packs
                .iter()
                .any(|pending| Arc::ptr_eq(pending, &open.pending));
        }
        state.send_if_wanted(self);
    }

    /// Handles an open pack that no client waits for: discards it if no upload is left, and sends
    /// it if it has been idle for [`MAX_IDLE`].
    pub(crate) fn tidy(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if self.upload_count() == 0 {
            for (_, item) in state
                .open
                .take_if(|open| !open.wanted)
                .iter()
                .flat_map(|open| &open.items)
            {
                state.under_way.remove(&item.fingerprint);
            }
        } else if let Some(open) = &mut state.open {
            open.wanted |= open.touched.elapsed() >= MAX_IDLE;
            state.send_if_wanted(self);
        }
    }

    /// Puts chunks in the open pack, once there is memory for them. Returns the pending packs that
    /// have the chunks.
    pub(super) async fn add(
        self: &Arc<Self>,
        new_chunks: NewChunks,
    ) -> Result<Vec<Arc<PendingPack>>> {
        let NewChunks {
            position,
            mut items,
            heals,
            mut reservation,
        } = new_chunks;
        let pool = self.shares.pool();
        let max_bytes = pack_bytes(&self.memory, &pool);
        let bytes = items.iter().map(Item::len).sum();
        // A full pack is sent before the wait for memory too, since it may hold the very memory
        // that is awaited.
        self.state.lock().send_if_full(self, bytes, max_bytes);
        let memory = self.memory.take(memory_for(&pool, bytes)).await?;

        let state = &mut *self.state.lock();
        let mut pending_packs = Vec::new();
        items.retain(|item| !state.find(&item.fingerprint, &mut pending_packs));
        if items.is_empty() {
            return Ok(pending_packs);
        }
        let bytes = items.iter().map(Item::len).sum();
        state.send_if_full(self, bytes, max_bytes);
        let open = state.open.get_or_insert_with(|| OpenPack::new(self));
        state.under_way.extend(
            items
                .iter()
                .map(|item| (item.fingerprint, open.pending.clone())),
        );
        open.items
            .extend(items.into_iter().map(|item| (position, item)));
        open.heals.extend(heals);
        open.memory.push(memory);
        reservation.give(&mut open.reservation, &pool, bytes as u64);
        open.bytes += bytes;
        open.touched = Instant::now();
        pending_packs.push(open.pending.clone());
        Ok(pending_packs)
    }
}

impl PackerState {
    /// Returns whether the chunk is in a pending pack, and adds that pack to `pending_packs` unless
    /// it is there.
    fn find(&self, fingerprint: &Fingerprint, pending_packs: &mut Vec<Arc<PendingPack>>) -> bool {
        let Some(pending) = self.under_way.get(fingerprint) else {
            return false;
        };
        if !pending_packs
            .iter()
            .any(|known| Arc::ptr_eq(known, pending))
        {
            pending_packs.push(pending.clone());
        }
        true
    }

    /// Sends the open pack if `bytes` more would make it larger than `max_bytes`.
    fn send_if_full(&mut self, packer: &Arc<Packer>, bytes: usize, max_bytes: usize) {
        if let Some(open) = self.open.take_if(|open| open.bytes + bytes > max_bytes) {
            packer.env.spawn(open.send(packer.clone(), false));
        }
    }

    fn send_if_wanted(&mut self, packer: &Arc<Packer>) {
        if let Some(open) = self
            .open
            .take_if(|open| open.wanted && !self.partial_under_way)
        {
            self.partial_under_way = true;
            packer.env.spawn(open.send(packer.clone(), true));
        }
    }
}

impl OpenPack {
    fn new(packer: &Packer) -> Self {
        Self {
            pending: PendingPack::new(packer.presence.holds.take()),
            items: Vec::new(),
            heals: HashSet::new(),
            bytes: 0,
            reservation: packer.space.empty_reservation(),
            memory: Vec::new(),
            wanted: false,
            touched: Instant::now(),
        }
    }

    /// Writes the pack's shares and enters the pack in the catalog. `partial` says that it is sent
    /// before it is full.
    async fn send(self, packer: Arc<Packer>, partial: bool) {
        let Self {
            pending,
            mut items,
            heals,
            mut reservation,
            memory,
            ..
        } = self;
        items.sort_by_key(|(position, _)| *position);
        let (fingerprints, items): (Vec<_>, Vec<_>) = items
            .into_iter()
            .map(|(_, item)| (item.fingerprint, item))
            .unzip();
        let pool = packer.shares.pool();
        let process = packer.presence.id;
        let id = PackId::new(Kind::Data, pending.hold.since, 0, packer.env.random_id());
        let written = packer
            .shares
            .write_pack(&pool, id, items, pool.quorum, MayTake::FreeRoom)
            .await;
        drop(memory);
        match written {
            Ok(Written {
                pack,
                slots,
                booking,
            }) => {
                let has_spares = pool.has_spares();
                let urgency = if partial { Urgency::Now } else { Urgency::Lazy };
                let enter =
                    packer
                        .journal
                        .enqueue(Vec::new(), urgency, Some(&pending), move |tx| {
                            tx.check_floor(id.seq)?;
                            reservation.spend(tx, process, pack.info.share_len)?;
                            if has_spares {
                                tx.state.note_newest(&pack);
                            }
                            enter(tx, pack, slots, &heals)
                        });
                // The error can be ignored here: the commits that need the pack's chunks fail too.
                let _ = enter.await;
                drop(booking);
            }
            Err(error) => {
                packer
                    .space
                    .refused
                    .fetch_or(matches!(error, Error::Full(_)), SeqCst);
                packer.journal.queue.fail(&pending, error);
            }
        }
        let mut state = packer.state.lock();
        for fingerprint in &fingerprints {
            state.under_way.remove(fingerprint);
        }
        state.partial_under_way &= !partial;
        state.send_if_wanted(&packer);
    }
}

/// Enters a written pack in the catalog. A chunk that the catalog has already stays in its old
/// pack, unless the old copy is lost or unreadable, or is garbage and the new pack has all its
/// shares. So a pack that lacks a share never takes a chunk from a complete pack.
fn enter(
    tx: &mut Tx,
    pack: Pack,
    mut slots: Vec<Slot>,
    heals: &HashSet<Fingerprint>,
) -> Result<()> {
    let known = chunks::find(tx.db, slots.iter().map(|slot| &slot.fingerprint))?;
    let stamp = tx.stamp();
    for record in known.iter().flatten().filter(|record| record.refs == 0) {
        chunks::restamp(tx.db, &record.slot.fingerprint, stamp)?;
    }
    let mut known = known.into_iter();
    slots.retain(|slot| {
        let is_replaceable =
            |old: ChunkRow| old.slot.len == 0 || (old.refs == 0 && pack.missing.is_empty());
        known.next().flatten().is_none_or(is_replaceable) || heals.contains(&slot.fingerprint)
    });
    tx.record(Change::PutPack { pack, slots })
}
