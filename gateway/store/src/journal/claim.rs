//! Keeps two catalogs from writing to the same backends, with no conditional write.
//!
//! Opening a store puts a claim on the backends that outranks all other claims, removes those, waits
//! for [`TERM`], and only then reads the journal. A commit is acknowledged only if a check, begun
//! less than `TERM` ago, showed that the catalog's own claim still stands. So the new catalog sees
//! everything that the old catalog acknowledged, and the old catalog's gateway stops.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::time::sleep;

use crate::{
    Error, Millis, Result,
    backend::{Backend, Fault, Need},
    name::{Kind, PackId},
    pool::{Pool, ask},
};

/// How long a check of the claim stays valid, and so how long a new claimant has to wait.
pub(super) const TERM: Duration = Duration::from_secs(1);

const STANDING: &[u8] = b"STRC\x01";
/// What a lower claim is overwritten with at a backend that refuses to delete it.
const REVOKED: &[u8] = b"STRX\x01";
/// The most claims that are overwritten so, lowest first. Only a claim that was once alone at a
/// backend is ever read.
const MOST_REVOKED: usize = 4;

/// Whether a backend has `claim`, and no claimant has revoked it.
pub(super) async fn stands_at(backend: &Backend, claim: PackId) -> Result<bool, Fault> {
    match backend.get(claim, 0..STANDING.len()).await {
        Err(Fault::Absent) => Ok(false),
        body => Ok(body? == STANDING),
    }
}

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

    /// The name of each backend that has answered, and whether `claim` is its only claim.
    pub(super) fn has_only(&self, claim: PackId) -> impl Iterator<Item = (&str, bool)> {
        let listings = self.by_backend.iter();
        listings.map(move |listing| (listing.backend.name(), listing.claims().eq([claim])))
    }

    /// Whether a backend lists a claim below `own` that it did not list in the `earlier` listing, so
    /// that spreading `own` has not removed it.
    fn has_overlooked(&self, earlier: &Self, own: PackId) -> bool {
        self.by_backend.iter().any(|listing| {
            let was_listed = |id| {
                earlier
                    .holders(id)
                    .any(|it| it.name() == listing.backend.name())
            };
            listing
                .claims()
                .any(|id| own.outranks(id) && !was_listed(id))
        })
    }

    /// Waits for [`TERM`] after `own` was spread by this listing, and returns a new listing. If that
    /// shows lower claims which have turned up since, it removes those too, and waits again.
    pub(super) async fn outwait(mut self, pool: &Pool, own: PackId, needed: usize) -> Result<Self> {
        for _ in 0..3 {
            sleep(TERM).await;
            let listing = Self::of(pool, needed).await?;
            if !listing.has_overlooked(&self, own) || listing.check_rank(own).is_err() {
                return Ok(listing);
            }
            listing.spread(pool, own).await?;
            self = listing;
        }
        Err(Error::Busy(
            "older claims keep turning up at the backends".into(),
        ))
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

    /// Puts a roster at the backend of `by_backend[index]`, unless that backend lists it already,
    /// and removes the older rosters there.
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
        let put = |index: usize, _| self.by_backend[index].take_for(claim);
        let spread = || ask(&backends, pool.code.k(), "claiming the backends", put);
        pool.with_ballast(0, Need::Upkeep, spread).await.map(drop)
    }
}

impl BackendListing {
    fn claims(&self) -> impl Iterator<Item = PackId> {
        self.ids.iter().copied().filter(|id| id.kind == Kind::Claim)
    }

    /// Puts `claim` at the backend, and removes the lower claims. Their writers may do no more than
    /// read them, so the backend is not taken while one still stands.
    async fn take_for(&self, claim: PackId) -> Result<(), Fault> {
        let is_new = !self.ids.contains(&claim);
        if is_new {
            self.backend.put_uncoded(claim, STANDING.into()).await?;
        }
        let mut lower: Vec<_> = self.claims().filter(|id| claim.outranks(*id)).collect();
        lower.sort_by_key(|id| id.precedence());
        let is_alone = lower.len() == 1;
        for (rank, id) in lower.into_iter().enumerate() {
            let mut removed = self.backend.delete_uncoded(id).await;
            if removed.is_err() && is_new && rank < MOST_REVOKED {
                removed = self.backend.put_uncoded(id, REVOKED.into()).await;
            }
            if is_new && is_alone && matches!(removed, Err(Fault::Refused(_))) {
                tracing::warn!(
                    backend = self.backend.name(),
                    "the credentials may neither delete nor overwrite, so a gateway that serves \
                     another catalog may go on for an hour; make sure that none does"
                );
            }
            // Where nothing can be removed or overwritten, claims pile up, and writers list them.
            if rank < MOST_REVOKED && !matches!(removed, Err(Fault::Refused(_))) {
                removed?;
            }
        }
        Ok(())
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
