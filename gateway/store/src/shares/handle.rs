//! [`ShareStore`] itself.

use std::{collections::HashSet, sync::Arc};

use parking_lot::Mutex;

use crate::{
    Environment,
    catalog::Catalog,
    keys::Keys,
    memory::Budget,
    pool::{CurrentPool, Pool},
    room::Ledger,
};

/// Writes, fetches and checks shares at the pool's backends.
pub(crate) struct ShareStore {
    pub(super) env: Environment,
    pub(super) keys: Keys,
    pub(super) pool: CurrentPool,
    pub(super) catalog: Arc<Catalog>,
    pub(super) ledger: Ledger,
    /// The budget for shares that are fetched whole, to be checked or replayed.
    pub(super) memory: Budget,
    /// The numbers of the packs that are being checked because a read had trouble with them.
    pub(super) suspects: Mutex<HashSet<i64>>,
}

impl ShareStore {
    pub(crate) fn new(
        env: &Environment,
        keys: &Keys,
        pool: &CurrentPool,
        catalog: &Arc<Catalog>,
        memory: &Budget,
    ) -> Self {
        Self {
            env: env.clone(),
            keys: keys.clone(),
            pool: pool.clone(),
            catalog: catalog.clone(),
            ledger: Ledger::default(),
            memory: memory.clone(),
            suspects: Mutex::default(),
        }
    }

    /// The pool that is in force now.
    pub(crate) fn pool(&self) -> Arc<Pool> {
        self.pool.get()
    }

    /// The budget for shares that are fetched whole.
    pub(crate) fn memory(&self) -> &Budget {
        &self.memory
    }
}
