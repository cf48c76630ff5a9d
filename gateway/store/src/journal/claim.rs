//! Keeps two catalogs from writing to the same backends, with nothing but put and list.
//!
//! Opening a store puts a claim on the backends that outranks all others, waits for [`TERM`], and only then reads the
//! journal. A commit is acknowledged only if a listing of the claims, begun less than `TERM` ago, showed none above the
//! catalog's own. So all that the old catalog acknowledged is seen by the new one, and the old one then stops.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::{
    sync::{Mutex, watch},
    time::Instant,
};

use super::roster;
use crate::{
    Error, Millis, Result,
    backend::{Backend, Fault, Need, ask},
    engine::Engine,
    environment::millis,
    pack::{Kind, PackId},
};

pub(super) const TERM: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Fence {
    standing: watch::Sender<Standing>,
    checked: Mutex<Option<Checked>>,
    pub(super) establishing: Mutex<()>,
}

/// The last listing that showed no higher claim.
#[derive(Clone, Copy)]
struct Checked {
    /// When it began, by both clocks: one can be set back, and the other stops while the host sleeps.
    began: (Instant, Millis),
    /// The id and quorum of the pool whose roster was then in force, if it was this process's.
    announced: Option<(i64, usize)>,
}

#[derive(Clone, Default, PartialEq)]
pub(super) enum Standing {
    #[default]
    Opening,
    /// The catalog could not be compared with the journal yet.
    Waiting(Error),
    /// It is as current as the backends that answer can make it, but it has no claim that it could write under.
    Readable(Error),
    Serving,
    Ended(Error),
}

impl Fence {
    pub(crate) fn may_read(&self) -> Result<()> {
        match &*self.standing.borrow() {
            Standing::Serving | Standing::Readable(_) => Ok(()),
            Standing::Opening => Err(Error::Busy("the store is not open yet".into())),
            Standing::Waiting(error) | Standing::Ended(error) => Err(error.clone()),
        }
    }

    pub(crate) fn may_write(&self) -> Result<()> {
        self.may_read()?;
        if let Standing::Readable(error) = &*self.standing.borrow() { Err(error.clone()) } else { Ok(()) }
    }

    pub(super) fn standing(&self) -> Standing {
        self.standing.borrow().clone()
    }

    /// Lets a catalog that was just built be read, and never be written.
    pub(crate) fn open_for_reading(&self) {
        self.set(Standing::Readable(Error::Busy("the store is being recovered".into())));
    }

    pub(super) fn set(&self, new: Standing) {
        self.standing.send_if_modified(|old| !matches!(old, Standing::Ended(_)) && std::mem::replace(old, new) != *old);
    }

    /// Stops the store if `error` says that it must.
    pub(crate) fn notice(&self, error: &Error) {
        if matches!(error, Error::Superseded(_)) {
            self.set(Standing::Ended(error.clone()));
        }
    }

    pub(crate) fn close(&self) {
        self.set(Standing::Ended(Error::Closed));
    }

    pub(crate) async fn ended(&self) -> Error {
        let mut standing = self.standing.subscribe();
        match standing.wait_for(|standing| matches!(standing, Standing::Ended(_))).await.as_deref() {
            Ok(Standing::Ended(error)) => error.clone(),
            _ => Error::Closed,
        }
    }
}

/// The claims and rosters at the backends that answer.
pub(super) struct Listing {
    pub(super) answers: Vec<Answer>,
}

pub(super) struct Answer {
    backend: Arc<Backend>,
    ids: Vec<PackId>,
    /// When the newest of them arrived, by the backend's clock.
    time: Millis,
}

impl Listing {
    /// Fails unless `needed` backends answer.
    pub(super) async fn of(engine: &Engine, needed: usize) -> Result<Self> {
        let list = |_, backend: Arc<Backend>| async move {
            let mut answer = Answer { backend, ids: Vec::new(), time: 0 };
            for object in answer.backend.list(Kind::Claim.folder()).try_concat().await? {
                if let Some(id) = PackId::from_path(&engine.keys, &object.location) {
                    answer.ids.push(id);
                    answer.time = answer.time.max(object.last_modified.timestamp_millis());
                }
            }
            Ok(answer)
        };
        let answers = ask(&engine.pool().backends, needed, "the store", 0, list).await?;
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
            backend.put_note(id, body).await?;
        }
        for older in ids.iter().filter(|other| other.kind == id.kind && **other < id) {
            let _ = backend.remove(*older).await;
        }
        Ok(())
    }

    /// Puts `claim` where it is not, and removes lower ones.
    pub(super) async fn spread(&self, engine: &Engine, claim: PackId) -> Result<()> {
        let pool = engine.pool();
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

impl Engine {
    /// Fails if a listing at most `age` old shows another catalog's claim above this one's. With `announce`, it also
    /// sees to it that the roster in force is this process's.
    async fn check_claims(&self, age: Duration, announce: bool) -> Result<()> {
        let mut checked = self.fence.checked.lock().await;
        let pool = self.pool();
        let own = Some((pool.id, pool.quorum));
        let began = (Instant::now(), self.env.now());
        let is_fresh = |then: (Instant, Millis)| began.0 - then.0 < age && (began.1 - then.1).abs() < millis(age);
        if checked.is_some_and(|last| is_fresh(last.began) && (!announce || last.announced == own)) {
            return Ok(());
        }
        // The listing comes first: a process that shares this catalog enters its claim there before it puts it.
        let listing = Listing::of(self, pool.code.k()).await?;
        let claim = self.catalog.state().await?.claim;
        listing.check_rank(claim)?;
        let is_announced = roster::is_announced(&pool, &listing);
        if announce && !is_announced {
            // Were too few backends up, the roster would be of a pool that no entry is written to.
            pool.check_writable().await?;
            roster::announce(self, &pool, &listing, claim.generation).await?;
        }
        *checked = Some(Checked { began, announced: own.filter(|_| announce || is_announced) });
        Ok(())
    }

    pub(super) async fn before_commit(&self, just_wrote: bool) -> Result<()> {
        self.fence.may_write()?;
        let pool = self.pool();
        // Listing a folder costs nothing, and shows whether it is still mounted.
        self.check_claims(if pool.is_local() && !just_wrote { Duration::ZERO } else { TERM / 2 }, true).await?;
        pool.check_writable().await
    }

    pub(super) async fn before_reply(&self) -> Result<()> {
        self.check_claims(TERM, false).await
    }
}
