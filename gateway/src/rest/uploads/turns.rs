//! One request at a time for each upload, and the newcomer wins.
//!
//! When a phone loses its network, the gateway's end of the old PATCH stays open. Were that left to time out, it
//! would commit its bytes under the feet of the request that resumes. This only spares clients a wasted attempt: the
//! engine checks the offset in every commit, between gateways too.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// Time to take in what a closed connection has left in buffers.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Turns(Arc<Mutex<HashMap<String, Signals>>>);

#[derive(Clone, Default)]
struct Signals {
    wanted: CancellationToken,
    released: CancellationToken,
}

pub struct Turn {
    turns: Turns,
    id: String,
    signals: Signals,
}

impl Turns {
    /// Asks whoever has the turn to end, and waits for that.
    pub async fn take(&self, id: &str) -> Turn {
        loop {
            let holder = {
                let mut held = self.0.lock();
                match held.get(id) {
                    Some(holder) => holder.clone(),
                    None => {
                        let signals = held.entry(id.into()).or_default().clone();
                        return Turn { turns: self.clone(), id: id.into(), signals };
                    }
                }
            };
            holder.wanted.cancel();
            holder.released.cancelled().await;
        }
    }
}

impl Turn {
    /// Resolves when it is time to make way.
    pub async fn over(&self) {
        self.signals.wanted.cancelled().await;
        tokio::time::sleep(GRACE).await;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.turns.0.lock().remove(&self.id);
        self.signals.released.cancel();
    }
}
