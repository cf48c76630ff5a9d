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
    Error, Result,
    backend::Pool,
    catalog::{Change, Tx, args, chunks},
    engine::Engine,
    journal::{Ticket, Urgency},
    memory::Permit,
    pack::{self, Fingerprint, Item, Kind, Pack, PackId, Slot},
    space::{self, Room},
};

/// A pack that only stalled uploads have chunks in leaves after this long, as it holds memory and holds up gc.
const IDLE: Duration = Duration::from_secs(10);

/// An upload, and an offset in it. A pack is put in this order, so that an object's chunks lie together.
pub(super) type Place = (i64, u64);

#[derive(Default)]
pub(crate) struct Packer {
    state: Mutex<State>,
    /// Each upload has a clone.
    pub(super) uploads: Arc<()>,
}

#[derive(Default)]
struct State {
    open: Option<Open>,
    /// Chunks that are in a pack, and perhaps not yet in the catalog.
    under_way: HashMap<Fingerprint, Arc<Ticket>>,
    partial_under_way: bool,
}

/// The new chunks of one batch.
pub(super) struct Delivery {
    pub(super) place: Place,
    pub(super) items: Vec<Item>,
    /// Those that replace a copy which cannot be read.
    pub(super) heals: Vec<Fingerprint>,
    pub(super) room: Room,
}

struct Open {
    ticket: Arc<Ticket>,
    items: Vec<(Place, Item)>,
    heals: HashSet<Fingerprint>,
    bytes: usize,
    room: Room,
    memory: Vec<Permit>,
    wanted: bool,
    touched: Instant,
}

/// The memory that bytes in a pack take until their shares are stored.
fn weight(pool: &Pool, bytes: usize) -> usize {
    bytes + bytes * pool.code.n() / pool.code.k()
}

/// The size of a full pack: three fit in memory, and one in the reserve that compaction has when a quota is used up.
pub(crate) fn pack_bytes(engine: &Engine, pool: &Pool) -> usize {
    let by_memory = engine.memory.packs.total() / 3 / weight(pool, 1024) * 1024;
    let reserve = pool.active.iter().map(|backend| space::reserve(backend)).min().unwrap_or(0);
    pack::MAX_BYTES.min(by_memory).min(reserve as usize / 4 * 3 * pool.code.k())
}

impl Packer {
    pub(super) fn upload_count(&self) -> usize {
        Arc::strong_count(&self.uploads) - 1
    }

    /// Takes the chunks that are under way already out of `chunks`, and returns their tickets.
    pub(super) fn claim(&self, chunks: &mut Vec<(Fingerprint, Bytes)>) -> Vec<Arc<Ticket>> {
        let (state, mut tickets) = (self.state.lock(), Vec::new());
        chunks.retain(|(fingerprint, _)| !state.find(fingerprint, &mut tickets));
        tickets
    }

    /// A client waits for these packs.
    pub(super) fn want(&self, engine: &Arc<Engine>, tickets: &[Arc<Ticket>]) {
        let mut state = self.state.lock();
        if let Some(open) = &mut state.open {
            open.wanted |= tickets.iter().any(|ticket| Arc::ptr_eq(ticket, &open.ticket));
        }
        state.send_if_wanted(engine);
    }

    /// Deals with a pack that no one will come to wait for.
    pub(crate) fn tidy(&self, engine: &Arc<Engine>) {
        let mut state = self.state.lock();
        if self.upload_count() == 0 {
            for (_, item) in state.open.take_if(|open| !open.wanted).iter().flat_map(|open| &open.items) {
                state.under_way.remove(&item.fingerprint);
            }
        } else if let Some(open) = &mut state.open {
            open.wanted |= open.touched.elapsed() >= IDLE;
            state.send_if_wanted(engine);
        }
    }
}

impl Engine {
    /// Puts chunks in the open pack, once there is memory for them. Returns the tickets of the packs that have them.
    pub(super) async fn pack(self: &Arc<Self>, delivery: Delivery) -> Result<Vec<Arc<Ticket>>> {
        let Delivery { place, mut items, heals, mut room } = delivery;
        let pool = self.pool();
        let (full, bytes) = (pack_bytes(self, &pool), items.iter().map(Item::len).sum());
        // Before the wait too, lest it be for the memory that the open pack has.
        self.packer.state.lock().send_unless_it_takes(self, bytes, full);
        let memory = self.memory.packs.take(weight(&pool, bytes)).await?;

        let (state, mut tickets) = (&mut *self.packer.state.lock(), Vec::new());
        items.retain(|item| !state.find(&item.fingerprint, &mut tickets));
        if items.is_empty() {
            return Ok(tickets);
        }
        let bytes = items.iter().map(Item::len).sum();
        state.send_unless_it_takes(self, bytes, full);
        let open = state.open.get_or_insert_with(|| Open::new(self));
        state.under_way.extend(items.iter().map(|item| (item.fingerprint, open.ticket.clone())));
        open.items.extend(items.into_iter().map(|item| (place, item)));
        open.heals.extend(heals);
        open.memory.push(memory);
        room.give(&mut open.room, &pool, bytes as u64);
        (open.bytes, open.touched) = (open.bytes + bytes, Instant::now());
        tickets.push(open.ticket.clone());
        Ok(tickets)
    }
}

impl State {
    fn find(&self, fingerprint: &Fingerprint, tickets: &mut Vec<Arc<Ticket>>) -> bool {
        let ticket = self.under_way.get(fingerprint);
        tickets.extend(ticket.filter(|ticket| !tickets.iter().any(|known| Arc::ptr_eq(known, ticket))).cloned());
        ticket.is_some()
    }

    fn send_unless_it_takes(&mut self, engine: &Arc<Engine>, bytes: usize, full: usize) {
        if let Some(open) = self.open.take_if(|open| open.bytes + bytes > full) {
            engine.env.spawn(open.send(engine.clone(), false));
        }
    }

    fn send_if_wanted(&mut self, engine: &Arc<Engine>) {
        if let Some(open) = self.open.take_if(|open| open.wanted && !self.partial_under_way) {
            self.partial_under_way = true;
            engine.env.spawn(open.send(engine.clone(), true));
        }
    }
}

impl Open {
    fn new(engine: &Engine) -> Self {
        Self {
            ticket: Ticket::new(engine.holds.take()),
            items: Vec::new(),
            heals: HashSet::new(),
            bytes: 0,
            room: engine.space.no_room(),
            memory: Vec::new(),
            wanted: false,
            touched: Instant::now(),
        }
    }

    async fn send(self, engine: Arc<Engine>, partial: bool) {
        let Self { ticket, mut items, heals, mut room, memory, .. } = self;
        items.sort_by_key(|(place, _)| *place);
        let (fingerprints, items): (Vec<_>, Vec<_>) =
            items.into_iter().map(|(_, item)| (item.fingerprint, item)).unzip();
        let (pool, process) = (engine.pool(), engine.process);
        let id = PackId::new(Kind::Data, ticket.hold.since, 0, engine.env.random_id());
        let written = Pack::write(&engine, &pool, id, items, pool.quorum).await;
        drop(memory);
        match written {
            Ok((pack, slots)) => {
                let urgency = if partial { Urgency::Now } else { Urgency::Lazy };
                let enter = engine.enqueue(Vec::new(), urgency, Some(&ticket), move |tx| {
                    tx.check_floor(id.seq)?;
                    room.spend(tx, process, pack.facts.share_len)?;
                    enter(tx, pack, slots, &heals)
                });
                // If this fails, so do the commits that count on its chunks.
                let _ = enter.await;
            }
            Err(error) => {
                engine.space.refused.fetch_or(matches!(error, Error::Full(_)), SeqCst);
                engine.queue.fail(&ticket, error);
            }
        }
        let mut state = engine.packer.state.lock();
        fingerprints.iter().for_each(|fingerprint| drop(state.under_way.remove(fingerprint)));
        state.partial_under_way &= !partial;
        state.send_if_wanted(&engine);
    }
}

/// A chunk that is there already stays where it is, unless it needs healing or is garbage. So a pack that lacks a
/// share never takes a chunk from one that is whole.
fn enter(tx: &mut Tx, pack: Pack, mut slots: Vec<Slot>, heals: &HashSet<Fingerprint>) -> Result<()> {
    let (known, stamp) = (chunks::find(tx.db, slots.iter().map(|slot| &slot.fingerprint))?, tx.stamp());
    for record in known.iter().flatten().filter(|record| record.refs == 0) {
        tx.db.run("UPDATE chunks SET stamp = $2 WHERE fingerprint = $1", args![&record.slot.fingerprint, stamp])?;
    }
    let mut known = known.into_iter();
    slots.retain(|slot| {
        let moves = |old: chunks::Record| old.slot.len == 0 || (old.refs == 0 && pack.missing == 0);
        known.next().flatten().is_none_or(moves) || heals.contains(&slot.fingerprint)
    });
    tx.record(Change::PutPack { pack, slots })
}
