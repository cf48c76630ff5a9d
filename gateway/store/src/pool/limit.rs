//! A limit on the bytes a second that go to, or come from, all backends together.
//!
//! A transfer waits before its requests are sent, and then runs at the line's own speed. So the
//! wait is no part of any backend's deadline or measured speed, and probes never wait.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// A waiting transfer looks this often whether a reload has changed the limit.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// Which earlier transfers a transfer waits for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    /// It waits only for others of this lane, so that large transfers cannot starve it.
    Express,
    /// It waits for all.
    Bulk,
}

/// One direction's limit. A transfer may start once the time for the earlier ones has passed.
pub(crate) struct Limit {
    debt: Mutex<Debt>,
    /// The transfers that wait in each lane, first come first served.
    queues: [tokio::sync::Mutex<()>; 2],
}

/// The bytes that have been let through, and whose time has not passed yet.
struct Debt {
    bytes_per_s: Option<u64>,
    express: f64,
    all: f64,
    /// The part of `all` that was sent without waiting, since [`Limit::settle`] last ended.
    unsettled: usize,
    updated: Instant,
}

impl Debt {
    fn update(&mut self) -> &mut Self {
        let seconds = self.updated.elapsed().as_secs_f64();
        let paid = self
            .bytes_per_s
            .map_or(f64::INFINITY, |rate| rate as f64 * seconds);
        self.express = (self.express - paid).max(0.0);
        self.all = (self.all - paid).max(0.0);
        self.updated = Instant::now();
        self
    }

    /// How long until a transfer of `lane` may start; `None` if it may now.
    fn wait(&self, lane: Lane) -> Option<Duration> {
        let bytes = match lane {
            Lane::Express => self.express,
            Lane::Bulk => self.all,
        };
        let seconds = bytes / self.bytes_per_s? as f64;
        // Timers count whole milliseconds, so a shorter wait is carried over to the next transfer.
        (seconds >= 0.001).then(|| Duration::from_secs_f64(seconds))
    }
}

impl Limit {
    /// `None` and 0 mean no limit.
    pub(super) fn new(bytes_per_s: Option<u64>) -> Self {
        let debt = Debt {
            bytes_per_s: bytes_per_s.filter(|rate| *rate > 0),
            express: 0.0,
            all: 0.0,
            unsettled: 0,
            updated: Instant::now(),
        };
        Self {
            debt: Mutex::new(debt),
            queues: Default::default(),
        }
    }

    pub(crate) fn bytes_per_s(&self) -> Option<u64> {
        self.debt.lock().bytes_per_s
    }

    /// Takes over the debt of the limit that this one replaces, and gives the transfers that still
    /// wait there the new rate.
    pub(super) fn succeed(&self, old: &Self) {
        let mut debt = self.debt.lock();
        let mut old = old.debt.lock();
        debt.update().all += old.update().all;
        old.bytes_per_s = debt.bytes_per_s;
    }

    /// Waits until a transfer of `bytes` may start, and counts it.
    pub(crate) async fn admit(&self, lane: Lane, bytes: usize) {
        if self.bytes_per_s().is_none() {
            return;
        }
        let _turn = self.queues[lane as usize].lock().await;
        let mut has_waited = false;
        loop {
            let wait = self.debt.lock().update().wait(lane);
            let Some(wait) = wait else { break };
            has_waited = true;
            sleep(wait.min(LONGEST_SLEEP)).await;
        }
        let mut debt = self.debt.lock();
        debt.all += bytes as f64;
        if lane == Lane::Express {
            // Small transfers that could fill the limit get half of it while a large one waits.
            let is_contested = has_waited && self.queues[Lane::Bulk as usize].try_lock().is_err();
            debt.express += bytes as f64 * if is_contested { 2.0 } else { 1.0 };
        }
    }

    /// Counts bytes that go without waiting. Later transfers wait for them.
    pub(crate) fn charge(&self, bytes: usize) {
        let mut debt = self.debt.lock();
        debt.update().all += bytes as f64;
        debt.unsettled = debt.unsettled.saturating_add(bytes);
    }

    /// Waits until the time for the bytes passed to [`Limit::charge`] has passed.
    pub(crate) async fn settle(&self) {
        let unsettled = self.debt.lock().unsettled;
        if unsettled > 0 {
            self.admit(Lane::Bulk, 0).await;
            let mut debt = self.debt.lock();
            debt.unsettled = debt.unsettled.saturating_sub(unsettled);
        }
    }
}
