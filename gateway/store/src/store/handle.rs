//! The handle on an open store, and the calls that concern it as a whole.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::parts::Parts;
use crate::{
    Error, Millis, Options, PoolOptions, Result, Traffic, cache::Cache, journal::Role, name::StoreId, pool::Pool,
    upkeep::compare,
};

/// An open store. Clones share it; dropping the last one stops it as a crash would, which loses nothing.
#[derive(Clone)]
pub struct Store {
    pub(super) parts: Arc<Parts>,
}

impl Store {
    pub(super) fn assemble(options: &Options, id: StoreId, cache: Option<Cache>, role: Role) -> Result<Self> {
        Ok(Self { parts: Arc::new(Parts::new(options, id, cache, role)?) })
    }

    /// Stops all work, and gives up this process's leases and holds. Calls that are under way fail with `Closed`.
    pub async fn close(&self) {
        self.parts.journal.fence.close();
        self.parts.env.halt();
        let _ = timeout(Duration::from_secs(5), self.parts.presence.leave()).await;
        self.parts.catalog.disconnect().await;
    }

    /// Replaces the backends and the code for new packs. A pool that cannot be written does not replace one that can.
    pub async fn reload(&self, options: PoolOptions) -> Result<()> {
        let parts = &self.parts;
        let old = self.parts.pool.get();
        let new = Pool::new(&options, &parts.env, &parts.keys, old.store)?;
        new.probe().await;
        if let Err(error) = new.check_writable().await
            && old.check_writable().await.is_ok()
        {
            return Err(error);
        }
        for backend in &new.backends {
            old.backend(backend.name()).inspect(|old| *backend.traffic.lock() = *old.traffic.lock());
        }
        new.keep_probing();
        parts.pool.replace(new);
        Ok(())
    }

    /// Ends when a rebalance in another process aims for other backends than this one has: time to [`Store::reload`].
    pub async fn reload_wanted(&self) {
        self.parts.reload_wanted.notified().await;
    }

    /// Ends, with the cause, when this store can never serve again: above all, when another catalog has taken over.
    pub async fn superseded(&self) -> Error {
        self.parts.journal.fence.ended().await
    }

    /// Whether reads and writes can be served now.
    pub async fn is_healthy(&self) -> bool {
        let pool = self.parts.pool.get();
        pool.count_writable() >= pool.quorum
            && self.parts.journal.fence.may_write().is_ok()
            && self.parts.catalog.is_writable().await
    }

    /// Looks at every backend now, rather than at the next regular probe, and sees whether one went back in time.
    pub async fn probe(&self) {
        self.parts.pool.get().probe().await;
        compare::look(&self.parts.upkeep).await;
    }

    /// What this process has moved.
    pub fn traffic(&self) -> Traffic {
        *self.parts.traffic.lock()
    }

    /// The store's clock.
    pub fn now(&self) -> Millis {
        self.parts.env.now()
    }

    /// A key for a front door's `purpose`. It is the same on every gateway, and tells nothing of any other key.
    pub fn derive_key(&self, purpose: &str) -> [u8; 32] {
        self.parts.keys.derive("front door", purpose.as_bytes())
    }
}
