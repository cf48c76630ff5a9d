//! What a connection is doing. That tells when its client is idle or has stalled.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio_util::sync::CancellationToken;

/// Tracks whether a connection is waiting for the gateway or for the client.
#[derive(Default)]
pub(super) struct Activity {
    /// The number of requests and responses for which the client is waiting on the gateway.
    busy: AtomicUsize,
    /// Set by every write to the socket and whenever a [`BusyGuard`] is dropped. [`Self::stalled`]
    /// clears it.
    pub progressed: AtomicBool,
    /// Whether the client may still be sending a body that nobody will read.
    pub body_unread: AtomicBool,
    /// Whether the gateway has made a request's body wait, as it does behind a slow line.
    pub held_back: AtomicBool,
    /// The requests that have begun, and whose replies have not ended.
    requests: AtomicUsize,
    /// The bytes that were read on HTTP/1 since the last request ended.
    pub head_bytes: AtomicUsize,
    /// Cancelled to close the connection, so that another client can have its place.
    pub displaced: CancellationToken,
}

/// Counts a request as open.
pub(super) struct OpenRequest(pub Arc<Activity>);

/// Marks the gateway as busy with a request. While a guard exists, the client does not count as
/// stalled.
pub(super) struct BusyGuard(Arc<Activity>);

impl Activity {
    pub fn begin_request(self: &Arc<Self>) -> OpenRequest {
        self.requests.fetch_add(1, Relaxed);
        self.head_bytes.store(0, Relaxed);
        OpenRequest(Arc::clone(self))
    }

    pub fn has_request(&self) -> bool {
        self.requests.load(Relaxed) > 0
    }

    /// Whether the last reply is sent, and the connection stays only for a body that nobody reads.
    pub fn is_closing(&self) -> bool {
        self.body_unread.load(Relaxed) && !self.has_request()
    }

    pub fn mark_busy(self: &Arc<Self>) -> BusyGuard {
        self.busy.fetch_add(1, Relaxed);
        BusyGuard(Arc::clone(self))
    }

    /// Resolves once the gateway has waited `limit` for the client without sending it anything.
    /// That covers an idle connection, headers that never end and a response that is not read, with
    /// one timer for the whole connection.
    pub async fn stalled(&self, limit: Duration) {
        let mut quiet_quarters = 0;
        while quiet_quarters < 4 {
            tokio::time::sleep(limit / 4).await;
            let alive = self.busy.load(Relaxed) > 0 || self.progressed.swap(false, Relaxed);
            quiet_quarters = if alive { 0 } else { quiet_quarters + 1 };
        }
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        self.0.progressed.store(true, Relaxed);
        self.0.busy.fetch_sub(1, Relaxed);
    }
}
