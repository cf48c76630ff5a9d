//! The one place where shares are deleted or overwritten. A backend does neither without a [`Proof`], which only the
//! checks in this module can make.
//!
//! | Proof | Holds when | Checked in |
//! |---|---|---|
//! | dead | The references say so, and so does a journal entry that is stored as safely as the pack was. | `packs` |
//! | replaced | The successor, and the journal that leads to it, are stored at least as safely. | `packs`, `strays`, `shares` |
//! | own leftover | This catalog began the write, and can no longer commit it. | `strays` |
//! | released | The operator released it from quarantine. | `strays` |
//!
//! While a history is set aside, nothing that it could rest on is deleted, whatever the proof.

mod packs;
mod safety;
mod shares;
mod strays;

use std::{collections::BTreeSet, sync::Arc};

pub(crate) use shares::{Rebuilt, Verdict, fetch_share};
pub(crate) use strays::{Quarantine, discard};

use crate::{
    Error, Result,
    backend::Backend,
    engine::Engine,
    journal::{History, aside},
    pack::PackId,
};

/// Deletions that are under way at once.
const PARALLEL: usize = 8;

/// Shows that one share at one backend may go.
pub(crate) struct Proof {
    backend: Arc<Backend>,
    share: PackId,
}

impl Proof {
    pub(crate) fn share_at(self, backend: &str) -> PackId {
        assert_eq!(self.backend.name(), backend, "a proof is about one backend");
        self.share
    }

    async fn delete(self) -> Result<()> {
        let backend = self.backend.clone();
        let failed = |fault| Error::Unavailable(format!("a share cannot be deleted at `{}`: {fault}", backend.name()));
        backend.delete_share(self).await.map_err(failed)
    }
}

/// The deletions of one run of a job. The default deletes nothing.
#[derive(Default)]
pub(crate) struct Disposal {
    /// The backends that have said what they hold of the journal. Any other may hold a history that needs its shares.
    heard: Vec<String>,
}

/// What was deleted, and what was not.
#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) deleted: u64,
    pub(crate) bytes: u64,
    /// The first request that failed.
    pub(crate) error: Option<Error>,
    /// How many would go if what replaces them, or the journal, were stored more safely.
    pub(crate) waiting: u64,
    /// The packs of the journal that keep dead packs waiting.
    pub(crate) weak_entries: BTreeSet<i64>,
}

impl Disposal {
    /// Checks the catalog, and looks for histories to set aside. Also returns the listing of the journal.
    pub(crate) async fn begin(engine: &Engine) -> Result<(Self, History)> {
        engine.catalog.audit().await?;
        let history = aside::review(engine).await?;
        let names = engine.pool().backends.iter().map(|backend| backend.name().to_owned()).collect::<Vec<_>>();
        Ok((Self { heard: names.into_iter().filter(|name| history.has_heard(name)).collect() }, history))
    }

    fn may_delete_at(&self, backend: &Backend) -> bool {
        backend.is_up() && self.heard.iter().any(|name| name == backend.name())
    }
}

impl Outcome {
    /// Returns whether the deletion succeeded.
    fn count(&mut self, deletion: Result<()>, bytes: u64) -> bool {
        let Err(error) = deletion else {
            self.bytes = self.bytes.saturating_add(bytes);
            return true;
        };
        self.error.get_or_insert(error);
        false
    }
}
