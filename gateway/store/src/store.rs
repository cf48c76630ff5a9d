//! The handle on an open store. Its calls for objects are in `objects`, `write` and `read`; for upkeep, in `upkeep`.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use crate::{Error, Millis, PoolOptions, Result, Traffic, backend::Pool, engine::Engine, presence, upkeep};

/// An open store. Clones share it; dropping the last one stops it as a crash would, which loses nothing.
#[derive(Clone)]
pub struct Store {
    pub(crate) engine: Arc<Engine>,
    _running: Arc<Running>,
}

/// The engine's tasks keep it alive, so its own drop could never end them.
struct Running(Arc<Engine>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.env.halt();
    }
}

impl Store {
    pub(crate) fn new(engine: Engine) -> Self {
        let engine = Arc::new(engine);
        Self { _running: Arc::new(Running(engine.clone())), engine }
    }

    /// Stops all work, and gives up this process's leases and holds. Calls that are under way fail with `Closed`.
    pub async fn close(&self) {
        self.engine.fence.close();
        self.engine.env.halt();
        let _ = timeout(Duration::from_secs(5), presence::leave(&self.engine)).await;
        self.engine.catalog.disconnect().await;
    }

    /// Replaces the backends and the code for new packs. A pool that cannot be written does not replace one that can.
    pub async fn reload(&self, options: PoolOptions) -> Result<()> {
        let (engine, old) = (&self.engine, self.engine.pool());
        let new = Pool::new(&options, &engine.env, &engine.keys, old.store)?;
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
        *engine.pool.write() = Arc::new(new);
        Ok(())
    }

    /// Ends when a rebalance in another process aims for other backends than this one has: time to [`Store::reload`].
    pub async fn reload_wanted(&self) {
        self.engine.reload_wanted.notified().await;
    }

    /// Ends, with the cause, when this store can never serve again: above all, when another catalog has taken over.
    pub async fn superseded(&self) -> Error {
        self.engine.fence.ended().await
    }

    /// Whether reads and writes can be served now.
    pub async fn is_healthy(&self) -> bool {
        let pool = self.engine.pool();
        pool.count_writable() >= pool.quorum
            && self.engine.fence.may_write().is_ok()
            && self.engine.catalog.is_writable().await
    }

    /// Looks at every backend now, rather than at the next regular probe, and sees whether one went back in time.
    pub async fn probe(&self) {
        self.engine.pool().probe().await;
        upkeep::compare::look(&self.engine).await;
    }

    /// What this process has moved.
    pub fn traffic(&self) -> Traffic {
        *self.engine.traffic.lock()
    }

    /// The store's clock.
    pub fn now(&self) -> Millis {
        self.engine.env.now()
    }

    /// A key for a front door's `purpose`. It is the same on every gateway, and tells nothing of any other key.
    pub fn derive_key(&self, purpose: &str) -> [u8; 32] {
        self.engine.keys.derive("front door", purpose.as_bytes())
    }
}
