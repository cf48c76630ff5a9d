//! Checks shares byte by byte, and notes in the catalog which are bad.
//!
//! Such a note is only advice: a share that is noted as bad is still read when it is needed, and
//! nothing is deleted because of the note.

use std::sync::Arc;

use futures::future::try_join_all;
use parking_lot::Mutex;

use super::{ShareStore, Verdict};
use crate::{
    Result,
    catalog::{State, packs},
    pack::{Checked, Pack, ShareSet},
    pool::Pool,
};

/// The most packs that are checked at once because reads had trouble with them. Damage in further
/// packs is found by a later read or by scrub.
const MAX_SUSPECTS: usize = 16;

/// What checking some shares of a pack has shown.
#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) checked: Checked,
    /// The name and fault of each backend that is up but did not return its share.
    pub(crate) unread: Vec<(String, String)>,
}

impl Findings {
    pub(crate) fn add(&mut self, pool: &Pool, pack: &Pack, index: usize, verdict: &Verdict) {
        let backend = &pack.layout.places[index].backend;
        match verdict {
            Verdict::Intact(_) => self.checked.good.insert(index),
            Verdict::Absent | Verdict::Damaged(_) => self.checked.bad.insert(index),
            Verdict::Unknown(cause) if pool.is_up(backend) => {
                self.unread.push((backend.clone(), cause.clone()))
            }
            Verdict::Unknown(_) => {}
        }
    }
}

impl ShareStore {
    /// Checks these shares of a pack, and notes the result in the catalog.
    pub(crate) async fn verify(&self, pack: &Pack, shares: ShareSet) -> Result<Findings> {
        let findings = Mutex::new(Findings::default());
        let check = async |index: usize| {
            let _memory = self.memory.take(pack.info.share_len as usize).await?;
            let verdict = self.fetch_share(pack, index).await?;
            findings.lock().add(&self.pool.get(), pack, index, &verdict);
            Result::<()>::Ok(())
        };
        let checks: Vec<_> = (shares & pack.layout.shares()).iter().map(&check).collect();
        try_join_all(checks).await?;
        let findings = findings.into_inner();
        self.note(pack, findings.checked).await?;
        Ok(findings)
    }

    /// Checks, in the background, the shares that a read had trouble with. Does nothing if each of
    /// them is already known to be missing or lies at a backend that is down.
    pub(crate) fn verify_soon(self: &Arc<Self>, pack: &Arc<Pack>, shares: ShareSet) {
        let shares = shares - pack.missing;
        if !shares
            .iter()
            .any(|index| self.pool.get().is_up(&pack.layout.places[index].backend))
        {
            return;
        }
        let mut suspects = self.suspects.lock();
        if suspects.len() < MAX_SUSPECTS && suspects.insert(pack.number()) {
            let store = self.clone();
            let pack = pack.clone();
            self.env.spawn(async move {
                let _ = store.verify(&pack, shares).await;
                store.suspects.lock().remove(&pack.number());
            });
        }
    }

    /// Notes shares as bad or good, unless the pack has moved or died since it was looked up.
    pub(crate) async fn note(&self, pack: &Pack, checked: Checked) -> Result<()> {
        let newly_bad = checked.bad - pack.missing;
        let newly_good = checked.good & pack.missing;
        if newly_bad.is_empty() && newly_good.is_empty() {
            return Ok(());
        }
        let seen = pack.clone();
        if self
            .catalog
            .write(false, move |tx| packs::mark(tx.db, &seen, checked))
            .await?
        {
            for name in newly_bad
                .iter()
                .map(|index| &pack.layout.places[index].backend)
            {
                tracing::warn!(
                    backend = name,
                    pack = pack.number(),
                    "a share is missing or damaged"
                );
                if let Some(backend) = self.pool.get().backend(name) {
                    backend.traffic.lock().bad_shares += 1;
                }
            }
        }
        Ok(())
    }
}

/// Whether a backend is configured, and nothing suggests that it lacks shares which the catalog
/// counts on.
pub(crate) fn is_verified(pool: &Pool, state: &State, name: &str) -> bool {
    pool.backend(name)
        .is_some_and(|backend| !backend.monitor.is_behind())
        && !state.is_unverified(name)
}
