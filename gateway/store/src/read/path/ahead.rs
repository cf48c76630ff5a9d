//! Shares out the memory for large segments among the reads of a process.
//!
//! A read that finds no memory can always go on in small segments. But each segment is a billed
//! request, so the read first waits, for as long as other fetches are about to free memory.

use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::memory::{Budget, Holder, Permit};

/// Memory that is still taken this long after the last fetch has ended is held by slow clients.
const HANDOVER: Duration = Duration::from_millis(250);
/// The longest wait for memory. Clients give up on a body that pauses for a minute.
const MAX_WAIT: Duration = Duration::from_secs(35);

pub(in crate::read) struct Ahead {
    memory: Budget,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    reads: usize,
    /// For each user, the reads whose clients have fallen behind.
    parked: BTreeMap<Holder, usize>,
    fetches: usize,
    last_fetch_ended: Option<Instant>,
}

/// Counts a long read as under way.
pub(in crate::read) struct Reading(Arc<Ahead>);
/// Counts a read as parked.
pub(in crate::read) struct Parked(Arc<Ahead>, Holder);
/// Counts a large segment as being fetched.
pub(in crate::read) struct Fetching(Arc<Ahead>);

impl Ahead {
    pub(in crate::read) fn new(memory: &Budget) -> Arc<Self> {
        Arc::new(Self {
            memory: memory.clone(),
            state: Mutex::default(),
        })
    }

    /// The long reads under way.
    pub(in crate::read) fn reads(&self) -> usize {
        self.state.lock().reads
    }

    pub(in crate::read) fn begin_read(self: &Arc<Self>) -> Reading {
        self.state.lock().reads += 1;
        Reading(self.clone())
    }

    pub(in crate::read) fn parked(&self, holder: Holder) -> usize {
        self.state.lock().parked.get(&holder).copied().unwrap_or(0)
    }

    pub(in crate::read) fn begin_park(self: &Arc<Self>, holder: Holder) -> Parked {
        *self.state.lock().parked.entry(holder).or_default() += 1;
        Parked(self.clone(), holder)
    }

    pub(in crate::read) fn begin_fetch(self: &Arc<Self>) -> Fetching {
        self.state.lock().fetches += 1;
        Fetching(self.clone())
    }

    /// Waits for `bytes` of memory. Gives up when no fetch is left that
    /// could free any, so that slow clients block no one.
    pub(in crate::read) async fn wait_for(&self, holder: Holder, bytes: usize) -> Option<Permit> {
        let start = Instant::now();
        let mut take = pin!(self.memory.take_for(holder, bytes));
        while self.is_turning_over() && start.elapsed() < MAX_WAIT {
            if let Ok(memory) = timeout(HANDOVER, &mut take).await {
                return memory.ok();
            }
        }
        None
    }

    /// Whether fetches are under way, or have just ended, whose memory will be free soon.
    pub(in crate::read) fn is_turning_over(&self) -> bool {
        let state = self.state.lock();
        let ended = state.last_fetch_ended;
        state.fetches > 0 || ended.is_some_and(|time| time.elapsed() < HANDOVER)
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.state.lock().reads -= 1;
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        let parked = &mut self.0.state.lock().parked;
        match parked.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(parked.remove(&self.1)),
        }
    }
}

impl Drop for Fetching {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.fetches -= 1;
        state.last_fetch_ended = Some(Instant::now());
    }
}
