//! [`ShareStore`] itself, and the writing of a pack.

use std::{collections::HashSet, sync::Arc};

use parking_lot::Mutex;

use crate::{
    Environment, Result,
    catalog::Catalog,
    environment::CODING_SPEEDUP,
    keys::Keys,
    memory::Budget,
    name::{Kind, PackId},
    pack::{Item, Pack, Slot, seal_pack},
    pool::{CurrentPool, Pool},
};

/// Writes, fetches and checks shares at the pool's backends.
pub(crate) struct ShareStore {
    pub(super) env: Environment,
    pub(super) keys: Keys,
    pub(super) pool: CurrentPool,
    pub(super) catalog: Arc<Catalog>,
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

    /// Seals `items` and scatters the shares, of which `quorum` must arrive.
    pub(crate) async fn write_pack(
        &self,
        pool: &Pool,
        id: PackId,
        items: Vec<Item>,
        quorum: usize,
    ) -> Result<(Pack, Vec<Slot>)> {
        let keys = self.keys.clone();
        let env = self.env.clone();
        let layout = pool.layout.clone();
        let bytes = items.iter().map(Item::len).sum::<usize>() / CODING_SPEEDUP;
        let sealing = self
            .env
            .cpu(bytes, move || seal_pack(&keys, &env, &layout, id, items));
        // Record the name in the catalog before any share is written, so that gc can prove that a
        // failed write's leftovers are ours. A journal entry needs no record, because its name says
        // who wrote it.
        let noting = async {
            if id.kind == Kind::Journal {
                Ok(())
            } else {
                self.catalog.begin_writing(id).await
            }
        };
        let ((info, slots, shares), ()) = futures::try_join!(sealing, noting)?;
        let missing = pool.scatter(id, shares, quorum).await?;
        Ok((
            Pack {
                info,
                layout: pool.layout.clone(),
                missing,
            },
            slots,
        ))
    }
}
