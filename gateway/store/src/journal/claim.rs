//! Keeps two catalogs from writing to the same backends, with nothing but put and list.
//!
//! Opening a store puts a claim on the backends that outranks all others, waits for [`TERM`], and only then reads the
//! journal. A commit is acknowledged only if a listing of the claims, begun less than `TERM` ago, showed none above the
//! catalog's own. So all that the old catalog acknowledged is seen by the new one, and the old one then stops.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;

use crate::{
    Error, Millis, Result,
    backend::{Backend, Fault, Need},
    name::{Kind, PackId},
    pool::{Pool, ask},
};

pub(super) const TERM: Duration = Duration::from_secs(1);

/// The claims and rosters at the backends that answer.
pub(super) struct Claims {
    pub(super) answers: Vec<Answer>,
}

pub(super) struct Answer {
    backend: Arc<Backend>,
    ids: Vec<PackId>,
    /// When the newest of them arrived, by the backend's clock.
    time: Millis,
}

impl Claims {
    /// Fails unless `needed` backends answer.
    pub(super) async fn of(pool: &Pool, needed: usize) -> Result<Self> {
        let list = |_, backend: Arc<Backend>| async move {
            let mut answer = Answer { backend, ids: Vec::new(), time: 0 };
            for object in answer.backend.list(Kind::Claim.folder()).try_concat().await? {
                if let Some(id) = object.id {
                    answer.ids.push(id);
                    answer.time = answer.time.max(object.time);
                }
            }
            Ok(answer)
        };
        let answers = ask(&pool.backends, needed, "the store", 0, list).await?;
        Ok(Self { answers: answers.into_iter().map(|(_, answer)| answer).collect() })
    }

    pub(super) fn backends(&self) -> Vec<Arc<Backend>> {
        self.answers.iter().map(|answer| answer.backend.clone()).collect()
    }

    /// The default id if there is none.
    pub(super) fn newest(&self, kind: Kind) -> PackId {
        self.answers
            .iter()
            .flat_map(|answer| &answer.ids)
            .filter(|id| id.kind == kind)
            .copied()
            .max()
            .unwrap_or_default()
    }

    pub(super) fn holders(&self, id: PackId) -> impl Iterator<Item = &Arc<Backend>> {
        self.answers.iter().filter(move |answer| answer.ids.contains(&id)).map(|answer| &answer.backend)
    }

    pub(super) fn providers_time(&self) -> Option<Millis> {
        providers_time(self.answers.iter().map(|answer| (&answer.backend, answer.time)))
    }

    pub(super) fn check_rank(&self, own: PackId) -> Result<()> {
        if self.newest(Kind::Claim) > own {
            let message = "another gateway, with a catalog of its own, has taken over these backends. \
                           Run one gateway only, or let them share a PostgreSQL catalog";
            return Err(Error::Superseded(message.into()));
        }
        Ok(())
    }

    /// Puts a claim or roster at the backend of one answer unless it is there, and removes older ones.
    pub(super) async fn replace(&self, index: usize, id: PackId, body: Bytes) -> Result<(), Fault> {
        let Answer { backend, ids, .. } = &self.answers[index];
        if !ids.contains(&id) {
            backend.put_uncoded(id, body).await?;
        }
        for older in ids.iter().filter(|other| other.kind == id.kind && **other < id) {
            let _ = backend.delete_uncoded(*older).await;
        }
        Ok(())
    }

    /// Puts `claim` where it is not, and removes lower ones.
    pub(super) async fn spread(&self, pool: &Pool, claim: PackId) -> Result<()> {
        let backends = self.backends();
        let put = |index: usize, _| self.replace(index, claim, b"STRC\x01"[..].into());
        let spread = || ask(&backends, pool.code.k(), "claiming the backends", 0, put);
        pool.with_ballast(0, Need::Upkeep, spread).await.map(drop)
    }
}

/// Of the times that backends have given, one that has passed for most providers. A folder has no clock but the host's.
pub(super) fn providers_time<'a>(times: impl Iterator<Item = (&'a Arc<Backend>, Millis)>) -> Option<Millis> {
    let mut times: Vec<_> =
        times.filter(|(backend, _)| backend.options.folder.is_none()).map(|(_, time)| time).collect();
    times.sort_unstable();
    times.get(times.len().saturating_sub(1) / 2).copied()
}
