//! Takes the memory from a read whose client has fallen behind.
//!
//! What the read has fetched is paid for, so it goes to a spool. Only if the disk cannot take it is
//! it dropped, and fetched again later.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};

use super::state::{ReaderState, Segment};
use crate::{
    memory::{IDLE_AT_MOST, IDLE_IF_AWAITED, IDLE_IF_SHORT, Memory},
    model::Piece,
};

/// A client that takes fewer bytes a second is slow.
const SLOW: f64 = 4e6;

/// A read, and whether a task watches it.
pub(super) struct Watched {
    pub(super) state: ReaderState,
    is_watched: bool,
}

impl Watched {
    pub(super) fn new(state: ReaderState) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            state,
            is_watched: false,
        }))
    }

    /// Makes sure that the read's memory is taken back if its consumer does not return. `shared` is
    /// the lock around `self`.
    pub(super) fn watch(&mut self, shared: &Arc<Mutex<Self>>) {
        if !self.is_watched && self.state.has_memory() {
            self.is_watched = true;
            let reads = &self.state.reads;
            let delivered = self.state.delivered;
            let watch = watch(Arc::downgrade(shared), reads.memory.clone(), delivered);
            reads.env.spawn(watch);
        }
    }
}

/// Runs until the read has no memory left, or is gone.
async fn watch(read: Weak<Mutex<Watched>>, memory: Memory, delivered: u64) {
    let mut delivered = Some(delivered);
    let mut idle = Duration::ZERO;
    loop {
        let start = Instant::now();
        let is_awaited = memory.streams.is_awaited();
        sleep(if is_awaited {
            IDLE_IF_AWAITED
        } else {
            IDLE_IF_SHORT
        })
        .await;
        let Some(read) = read.upgrade() else { return };
        // The consumer has the lock while it waits for bytes, and that wait is not its fault.
        let Ok(mut read) = read.try_lock() else {
            delivered = None;
            continue;
        };
        let state = &mut read.state;
        let Some(before) = delivered.replace(state.delivered) else {
            continue;
        };
        let taken = state.delivered - before;
        idle = match taken {
            0 => idle + start.elapsed(),
            _ => Duration::ZERO,
        };
        let is_slow = (taken as f64) < SLOW * start.elapsed().as_secs_f64();
        if idle >= IDLE_AT_MOST || (is_slow && state.is_in_the_way()) {
            Box::pin(state.park()).await;
        }
        if !state.has_memory() {
            read.is_watched = false;
            return;
        }
    }
}

impl ReaderState {
    fn has_memory(&self) -> bool {
        self.ready.is_some() || !self.fetching.is_empty()
    }

    /// Whether others could use the read's memory.
    fn is_in_the_way(&self) -> bool {
        let memory = &self.reads.memory;
        let ready = |is_large| {
            let ready = self.ready.as_ref().filter(|it| it.is_large == is_large);
            ready.map_or(0, |it| it.memory.bytes())
        };
        let fetching: usize = self.fetching.iter().map(|it| it.memory.bytes()).sum();
        let small = ready(false);
        let large = ready(true) + fetching;
        (small > 0 && memory.streams.is_short(small)) || (large > 0 && memory.ahead.is_short(large))
    }

    /// Moves what has arrived to the spool. Segments that are still on their way stay.
    async fn park(&mut self) {
        self.parked = Some(self.reads.ahead.begin_park(self.holder));
        self.parked_at = self.delivered;
        self.window = 2;
        self.reading = None;
        self.segments.shrink();
        if let Some(ready) = self.ready.take() {
            let (pieces, bytes) = ready.pieces.into_iter().unzip();
            if !self.spool.push(bytes).await {
                return self.forget(pieces);
            }
        }
        while let Some(segment) = self.fetching.pop_front_if(|it| it.task.is_finished()) {
            let Segment {
                task,
                pieces,
                memory: _memory,
            } = segment;
            // A fetch that has failed is tried again, and fails the read only then.
            let is_spooled = match task.join().await {
                Ok(bytes) => self.spool.push(bytes).await,
                Err(_) => false,
            };
            if !is_spooled {
                return self.forget(pieces);
            }
        }
    }

    /// Has `pieces` fetched again, and so all that comes after them.
    fn forget(&mut self, pieces: Vec<Piece>) {
        while let Some(later) = self.fetching.pop_back() {
            self.segments.put_back(later.pieces);
        }
        self.segments.put_back(pieces);
    }
}
