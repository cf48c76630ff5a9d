//! The handle on an open store, and the calls that concern it as a whole.

use std::{sync::Arc, time::Duration};

use strew_codes::Code;
use tokio::time::timeout;

use super::parts::Parts;
use crate::{
    Error, Millis, Options, PoolOptions, Result, Traffic,
    cache::Cache,
    catalog::packs,
    journal::Role,
    name::StoreId,
    pool::Pool,
    upkeep::{adopt, compare},
};

/// An open store. Clones share the store. Dropping the last clone stops it as a crash would, which
/// loses nothing that was acknowledged.
#[derive(Clone)]
pub struct Store {
    pub(super) parts: Arc<Parts>,
}

impl Store {
    pub(super) fn assemble(
        options: &Options,
        id: StoreId,
        codes_in_use: &[Arc<Code>],
        cache: Option<Cache>,
        role: Role,
    ) -> Result<Self> {
        Ok(Self {
            parts: Arc::new(Parts::new(options, id, codes_in_use, cache, role)?),
        })
    }

    /// Stops all work, and gives up this process's leases and holds. Calls that are under way fail
    /// with `Closed`.
    pub async fn close(&self) {
        self.parts.journal.fence.close();
        self.parts.env.halt();
        let _ = timeout(Duration::from_secs(5), self.parts.presence.leave()).await;
        self.parts.catalog.disconnect().await;
    }

    /// Replaces the backends, and the code for new packs. Fails if the new pool cannot be written
    /// while the old pool can.
    pub async fn reload(&self, options: PoolOptions) -> Result<()> {
        let parts = &self.parts;
        let old = self.parts.pool.get();
        // New credentials must take effect even while the catalog's server is away.
        let in_use = parts.catalog.read(packs::codes).await;
        let in_use = in_use.unwrap_or_else(|_| vec![old.code.clone()]);
        let new = Pool::new(&options, &in_use, &parts.env, &parts.keys, old.store)?;
        new.probe().await;
        if let Err(error) = new.check_writable().await
            && old.check_writable().await.is_ok()
        {
            return Err(error);
        }
        for backend in &new.backends {
            if let Some(old) = old.backend(backend.name()) {
                *backend.traffic.lock() = *old.traffic.lock();
            }
        }
        new.keep_probing();
        parts.pool.replace(new);
        adopt::new_spares(&parts.upkeep).await;
        Ok(())
    }

    /// Waits until another process starts a rebalance to a pool that differs from this process's.
    /// The caller should then read its configuration again and call [`Store::reload`].
    pub async fn reload_wanted(&self) {
        self.parts.reload_wanted.notified().await;
    }

    /// Waits until this store can never serve again, and returns the cause. The usual cause is that
    /// another catalog has taken over.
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

    /// Probes every backend now, rather than at the next regular probe, and checks whether any has
    /// gone back in time.
    pub async fn probe(&self) {
        self.parts.pool.get().probe().await;
        compare::check_all(&self.parts.upkeep).await;
    }

    /// The bytes that this process has received, sent and deduplicated, and its cache hits and
    /// misses.
    pub fn traffic(&self) -> Traffic {
        *self.parts.traffic.lock()
    }

    /// The store's clock.
    pub fn now(&self) -> Millis {
        self.parts.env.now()
    }

    /// Derives a key for a front door's `purpose`. The key is the same on every gateway, and
    /// reveals nothing about any other key.
    pub fn derive_key(&self, purpose: &str) -> [u8; 32] {
        self.parts.keys.derive("front door", purpose.as_bytes())
    }
}
