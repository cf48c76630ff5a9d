//! What the backends hold of the journal, by its names alone.

use std::{collections::BTreeMap, sync::Arc};

use futures::{TryStreamExt, future::join_all};

use crate::{
    Error, Result,
    backend::{Backend, Fault},
    catalog::State,
    engine::Engine,
    pack::{Kind, PackId},
};

/// The backends that list a pack, each with the size that it gives.
pub(super) type Holders = Vec<(Arc<Backend>, u64)>;

pub(crate) struct History {
    pub(super) packs: BTreeMap<PackId, Holders>,
    /// Backends that did not say what they hold.
    pub(super) unheard: Vec<String>,
}

impl History {
    pub(crate) async fn list(engine: &Engine) -> Result<Self> {
        let pool = engine.pool();
        let list = async |backend: &Arc<Backend>| {
            let mut found = Vec::new();
            // Entries first: if a trim runs meanwhile, the snapshot that replaces them is there already.
            for kind in [Kind::Journal, Kind::Snapshot] {
                let mut pages = backend.list(kind.folder());
                while let Some(page) = pages.try_next().await? {
                    let ours = |object: &object_store::ObjectMeta| PackId::from_path(&engine.keys, &object.location);
                    found.extend(page.iter().filter_map(|object| Some((ours(object)?, object.size))));
                }
            }
            Ok::<_, Fault>(found)
        };
        let mut history = Self { packs: BTreeMap::new(), unheard: Vec::new() };
        for (backend, found) in pool.backends.iter().zip(join_all(pool.backends.iter().map(list)).await) {
            match found {
                Ok(found) => {
                    for (id, size) in found {
                        history.packs.entry(id).or_default().push((backend.clone(), size));
                    }
                }
                Err(fault) => history.unheard.push(format!("`{}`: {fault}", backend.name())),
            }
        }
        let k = pool.code.k();
        if pool.backends.len() - history.unheard.len() < k {
            let causes = history.unheard.join("; ");
            return Err(Error::Unavailable(format!(
                "reading the journal needs {k} of {}; {causes}",
                pool.backends.len()
            )));
        }
        Ok(history)
    }

    /// Fails if another catalog wrote entries in place of ones that this catalog has. `state` is read after the listing.
    pub(super) fn check_lineage(&self, state: &State) -> Result<()> {
        if self.packs.keys().any(|id| id.seq <= state.head && id.generation > state.author) {
            return Err(diverged());
        }
        Ok(())
    }

    /// Entries and snapshots that a catalog in this state has yet to see. What an older claim wrote past the point
    /// where it was superseded was never acknowledged.
    pub(super) fn ahead_of(&self, state: &State, kind: Kind) -> impl Iterator<Item = (&PackId, &Holders)> + use<'_> {
        let author = state.author;
        let from = PackId { kind, seq: state.head + 1, ..PackId::default() };
        self.packs
            .range(from..)
            .take_while(move |(id, _)| id.kind == kind)
            .filter(move |(id, _)| id.generation >= author)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }
}

pub(super) fn diverged() -> Error {
    let message = "this catalog has parted from the journal at the backends, which another gateway has continued. \
                   Make sure that one is stopped, and run `strew recover`";
    Error::Setup(message.into())
}
