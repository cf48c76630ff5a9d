//! Keeps two catalogs from writing to the same backends, with nothing but put and list.
//!
//! Opening a store puts a claim on the backends that outranks all other claims, waits for [`TERM`],
//! and only then reads the journal. A commit is acknowledged only if a listing of the claims, begun
//! less than `TERM` ago, showed no claim above the catalog's own. So the new catalog sees
//! everything that the old catalog acknowledged, and the old catalog's gateway stops.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;

use crate::{
    Error, Millis, Result,
    backend::{Backend, Fault, Need},
    name::{Kind, PackId},
    pool::{Pool, ask},
};

/// How long a listing of the claims stays valid, and so how long a new claimant has to wait.
pub(super) const TERM: Duration = Duration::from_secs(1);

/// The claims and rosters at the backends that answer.
pub(super) struct Claims {
    pub(super) by_backend: Vec<BackendListing>,
}

/// The claims and rosters that one backend lists.
pub(super) struct BackendListing {
    backend: Arc<Backend>,
    ids: Vec<PackId>,
    /// When the newest claim or roster arrived, by the backend's clock.
    time: Millis,
}

impl Claims {
    /// Lists the claims and rosters at every backend. Fails unless `needed` backends answer.
    pub(super) async fn of(pool: &Pool, needed: usize) -> Result<Self> {
        let list = |_, backend: Arc<Backend>| async move {
            let mut listing = BackendListing {
                backend,
                ids: Vec::new(),
                time: 0,
            };
            for object in listing
                .backend
                .list(Kind::Claim.folder())
                .try_concat()
                .await?
            {
                if let Some(id) = object.id {
                    listing.ids.push(id);
                    listing.time = listing.time.max(object.time);
                }
            }
            Ok(listing)
        };
        let by_backend = ask(&pool.backends, needed, "the store", list).await?;
        Ok(Self {
            by_backend: by_backend.into_iter().map(|(_, listing)| listing).collect(),
        })
    }

    pub(super) fn backends(&self) -> Vec<Arc<Backend>> {
        self.by_backend
            .iter()
            .map(|listing| listing.backend.clone())
            .collect()
    }

    /// The highest listed id of this kind, or the default id if none is listed.
    pub(super) fn newest(&self, kind: Kind) -> PackId {
        self.by_backend
            .iter()
            .flat_map(|listing| &listing.ids)
            .filter(|id| id.kind == kind)
            .copied()
            .max_by_key(|id| id.precedence())
            .unwrap_or_default()
    }

    /// The backends that list `id`.
    pub(super) fn holders(&self, id: PackId) -> impl Iterator<Item = &Arc<Backend>> {
        self.by_backend
            .iter()
            .filter(move |listing| listing.ids.contains(&id))
            .map(|listing| &listing.backend)
    }

    pub(super) fn providers_time(&self) -> Option<Millis> {
        providers_time(
            self.by_backend
                .iter()
                .map(|listing| (&listing.backend, listing.time)),
        )
    }

    /// Fails with `Superseded` if a listed claim outranks the catalog's `own` claim.
    pub(super) fn check_rank(&self, own: PackId) -> Result<()> {
        if self.newest(Kind::Claim).outranks(own) {
            let message = "another gateway, with a catalog of its own, has taken over these \
                           backends. Run one gateway only, or let them share a PostgreSQL catalog";
            return Err(Error::Superseded(message.into()));
        }
        Ok(())
    }

    /// Puts a claim or roster at the backend of `by_backend[index]`, unless that backend lists it
    /// already, and removes the older claims or rosters there.
    pub(super) async fn replace(&self, index: usize, id: PackId, body: Bytes) -> Result<(), Fault> {
        let BackendListing { backend, ids, .. } = &self.by_backend[index];
        if !ids.contains(&id) {
            backend.put_uncoded(id, body).await?;
        }
        for older in ids
            .iter()
            .filter(|other| other.kind == id.kind && id.outranks(**other))
        {
            let _ = backend.delete_uncoded(*older).await;
        }
        Ok(())
    }

    /// Puts `claim` at the backends that lack it, and removes lower claims.
    pub(super) async fn spread(&self, pool: &Pool, claim: PackId) -> Result<()> {
        let backends = self.backends();
        let put = |index: usize, _| self.replace(index, claim, b"STRC\x01"[..].into());
        let spread = || ask(&backends, pool.code.k(), "claiming the backends", put);
        pool.with_ballast(0, Need::Upkeep, spread).await.map(drop)
    }
}

/// The median of the times that backends have reported: a time that has passed by the clocks of
/// most providers. Folders are left out, since their clock is the host's.
pub(super) fn providers_time<'a>(
    times: impl Iterator<Item = (&'a Arc<Backend>, Millis)>,
) -> Option<Millis> {
    let mut times: Vec<_> = times
        .filter(|(backend, _)| backend.options.folder.is_none())
        .map(|(_, time)| time)
        .collect();
    times.sort_unstable();
    times.get(times.len().saturating_sub(1) / 2).copied()
}
