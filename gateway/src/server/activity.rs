//! Detects a client that is idle or has stalled.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

/// Whose turn it is on a connection.
#[derive(Default)]
pub(super) struct Activity {
    /// Requests and responses on which the client waits for the gateway.
    busy: AtomicUsize,
    /// Set by every write and at the end of each turn; cleared by the watch.
    pub progressed: AtomicBool,
    /// Whether the client may still be sending a body that nobody will read.
    pub body_unread: AtomicBool,
}

/// While one exists, the client is not the one who stalls.
pub(super) struct BusyGuard(Arc<Activity>);

impl Activity {
    pub fn mark_busy(self: &Arc<Self>) -> BusyGuard {
        self.busy.fetch_add(1, Relaxed);
        BusyGuard(Arc::clone(self))
    }

    /// Ends once it has been the client's turn for `limit` with nothing sent to it. That covers an idle connection,
    /// headers that never end, and a response that is not read, at no cost of a timer for each request.
    pub async fn stalled(&self, limit: Duration) {
        let mut quiet_quarters = 0;
        while quiet_quarters < 4 {
            tokio::time::sleep(limit / 4).await;
            let alive = self.busy.load(Relaxed) > 0 || self.progressed.swap(false, Relaxed);
            quiet_quarters = if alive { 0 } else { quiet_quarters + 1 };
        }
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        self.0.progressed.store(true, Relaxed);
        self.0.busy.fetch_sub(1, Relaxed);
    }
}
