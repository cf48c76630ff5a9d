//! A lock for each upload, which a newer request takes from an older one.
//!
//! When a phone loses its network, the gateway's end of the old PATCH stays open. If that request
//! were left to time out, it would commit its bytes in the middle of the request that resumes. The
//! lock only spares clients a wasted attempt: correctness rests on the engine, which checks the
//! offset in every commit, between gateways too.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// How long a preempted request may go on reading what its connection has left in buffers.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct UploadLocks(Arc<Mutex<HashMap<String, Signals>>>);

#[derive(Clone, Default)]
struct Signals {
    wanted: CancellationToken,
    released: CancellationToken,
}

pub struct UploadLock {
    locks: UploadLocks,
    id: String,
    signals: Signals,
}

impl UploadLocks {
    /// Asks the current holder of the lock to stop, and waits until it has.
    pub async fn acquire(&self, id: &str) -> UploadLock {
        loop {
            let holder = {
                let mut held = self.0.lock();
                match held.get(id) {
                    Some(holder) => holder.clone(),
                    None => {
                        let signals = held.entry(id.into()).or_default().clone();
                        return UploadLock {
                            locks: self.clone(),
                            id: id.into(),
                            signals,
                        };
                    }
                }
            };
            holder.wanted.cancel();
            holder.released.cancelled().await;
        }
    }
}

impl UploadLock {
    /// Resolves when a newer request wants the lock and the grace period has passed.
    pub async fn preempted(&self) {
        self.signals.wanted.cancelled().await;
        tokio::time::sleep(GRACE).await;
    }
}

impl Drop for UploadLock {
    fn drop(&mut self) {
        self.locks.0.lock().remove(&self.id);
        self.signals.released.cancel();
    }
}
