//! Keeps count of the commits that are under way, and says when the next may begin.
//!
//! Far backends take several entries at once, so that no client waits for another's round trip. The
//! entries are spaced over a round trip, so that a busy gateway still groups its commits.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

/// The most commits of one process that are under way at once.
const MOST_UNDER_WAY: usize = 12;
/// The most commits that begin in the time that one usually takes.
const PER_ROUND_TRIP: u32 = 8;
/// A commit begins no sooner than this after one that is still under way.
const LEAST_SPACING: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Pipeline(watch::Sender<Traffic>);

#[derive(Default)]
struct Traffic {
    under_way: usize,
    last_began: Option<Instant>,
    /// A moving average of the time that storing an entry takes.
    usual_time: Duration,
    /// No commit has failed since the outbox was last emptied of this process's entries.
    is_clear: bool,
}

impl Pipeline {
    /// Waits until a commit may begin: beside others if they `may_overlap` and none has failed.
    pub(super) async fn ready(&self, may_overlap: bool) {
        let mut traffic = self.0.subscribe();
        loop {
            let due = match &*traffic.borrow_and_update() {
                Traffic { under_way: 0, .. } => return,
                now if may_overlap && now.is_clear && now.under_way < MOST_UNDER_WAY => {
                    let spacing = (now.usual_time / PER_ROUND_TRIP).max(LEAST_SPACING);
                    now.last_began.map(|began| began + spacing)
                }
                _ => None,
            };
            tokio::select! {
                biased;
                _ = traffic.changed() => {}
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => return,
            }
        }
    }

    /// Whether the outbox may hold entries that this process has failed to send.
    pub(super) fn may_have_unsent(&self) -> bool {
        !self.0.borrow().is_clear
    }

    pub(super) fn set_clear(&self, is_clear: bool) {
        self.0.send_modify(|traffic| traffic.is_clear = is_clear);
    }

    pub(super) fn usual_time(&self) -> Duration {
        self.0.borrow().usual_time
    }

    pub(super) fn begin(&self) {
        self.0.send_modify(|traffic| {
            traffic.under_way += 1;
            traffic.last_began = Some(Instant::now());
        });
    }

    pub(super) fn entry_took(&self, time: Duration) {
        self.0.send_modify(|traffic| {
            traffic.usual_time = match traffic.usual_time {
                Duration::ZERO => time,
                usual => (3 * usual + time) / 4,
            };
        });
    }

    pub(super) fn end(&self) {
        self.0.send_modify(|traffic| traffic.under_way -= 1);
    }
}
