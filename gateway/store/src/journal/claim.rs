//! Keeps two catalogs from writing to the same backends, with nothing but put and list.
//!
//! Opening a store puts a claim on the backends that outranks all others, waits for [`TERM`], and only then reads the
//! journal. A commit is acknowledged only if a listing of the claims, begun less than `TERM` ago, showed none above the
//! catalog's own. So all that the old catalog acknowledged is seen by the new one, and the old one then stops.

use std::{sync::Arc, time::Duration};

use futures::TryStreamExt;
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep},
};

use super::{History, replay};
use crate::{
    Error, Millis, Result,
    backend::{Backend, ask},
    engine::Engine,
    environment::millis,
    pack::{Kind, PackId},
};

const TERM: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Fence {
    standing: watch::Sender<Standing>,
    /// When the last listing began, by both clocks: one can be set back, and the other stops while the host sleeps.
    checked: Mutex<Option<(Instant, Millis)>>,
    establishing: Mutex<()>,
}

#[derive(Clone, Default, PartialEq)]
enum Standing {
    #[default]
    Opening,
    /// The catalog could not be compared with the journal yet.
    Waiting(Error),
    /// It is current, but the backends did not take its claim.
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

    fn set(&self, new: Standing) {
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

type Listing = Vec<(Arc<Backend>, Vec<PackId>)>;

async fn list(engine: &Engine) -> Result<Listing> {
    let pool = engine.pool();
    let list = |_, backend: Arc<Backend>| async move {
        let objects = backend.list(Kind::Claim.folder()).try_concat().await?;
        let claims = objects.iter().filter_map(|object| PackId::from_path(&engine.keys, &object.location));
        Ok((backend, claims.collect()))
    };
    let answers = ask(&pool.backends, pool.code.k(), "the store", 0, list).await?;
    Ok(answers.into_iter().map(|(_, answer)| answer).collect())
}

fn highest(listing: &Listing) -> PackId {
    listing.iter().flat_map(|(_, claims)| claims).copied().max().unwrap_or_default()
}

fn above(engine: &Engine, claim: PackId) -> PackId {
    PackId::new(Kind::Claim, 0, claim.generation.saturating_add(1), engine.env.random_id())
}

fn check_rank(listing: &Listing, own: PackId) -> Result<()> {
    if highest(listing) > own {
        let message = "another gateway, with a catalog of its own, has taken over these backends. \
                       Run one gateway only, or let them share a PostgreSQL catalog";
        return Err(Error::Superseded(message.into()));
    }
    Ok(())
}

/// Puts `claim` where it is not, and removes lower ones.
async fn spread(engine: &Engine, claim: PackId, listing: &Listing) -> Result<()> {
    let backends: Vec<_> = listing.iter().map(|(backend, _)| backend.clone()).collect();
    let put = |index: usize, backend: Arc<Backend>| async move {
        let there = &listing[index].1;
        if !there.contains(&claim) {
            backend.put(&claim.path(&engine.keys), b"STRC\x01"[..].into()).await?;
        }
        for lower in there.iter().filter(|other| **other < claim) {
            let _ = backend.delete(&lower.path(&engine.keys)).await;
        }
        Ok(())
    };
    ask(&backends, engine.pool().code.k(), "claiming the backends", 0, put).await.map(drop)
}

/// Claims the backends for a catalog that is yet to be built.
pub(crate) async fn take_over(engine: &Engine) -> Result<PackId> {
    let listing = list(engine).await?;
    let claim = above(engine, highest(&listing));
    // Backends that can only be read still give their data back. Nothing is written to them without a claim.
    if spread(engine, claim, &listing).await.is_ok() {
        sleep(TERM).await;
    }
    check_rank(&list(engine).await?, claim)?;
    Ok(claim)
}

/// Claims the backends and catches up with the journal, unless that is done. `alone` skips the wait for another
/// catalog to notice, where there can be none.
pub(crate) async fn establish(engine: &Engine, alone: bool) -> Result<()> {
    let _one_at_a_time = engine.fence.establishing.lock().await;
    if engine.fence.may_write().is_ok() && engine.catalog.state().await?.unsettled == 0 {
        return Ok(());
    }
    engine.fence.set(match Box::pin(claim_and_catch_up(engine, alone)).await {
        Ok(standing) => standing,
        Err(error @ (Error::Superseded(_) | Error::Setup(_) | Error::Damaged(_))) => Standing::Ended(error),
        Err(error) => Standing::Waiting(error),
    });
    engine.fence.may_write()
}

async fn claim_and_catch_up(engine: &Engine, alone: bool) -> Result<Standing> {
    // A catalog that cannot be used must not stop the gateway that can.
    History::list(engine).await?.check_lineage(&engine.catalog.state().await?)?;
    let listing = list(engine).await?;
    let (found, number) = (highest(&listing), engine.env.random_id());
    let claim = engine.catalog.write(true, move |tx| {
        let generation = found.generation.max(tx.state.claim.generation).saturating_add(1);
        if found > tx.state.claim {
            tx.state.unsettled = generation;
        }
        tx.state.claim = PackId::new(Kind::Claim, 0, generation, number);
        Ok(tx.state.claim)
    });
    let claim = claim.await?;
    let placed = spread(engine, claim, &listing).await;
    if !alone {
        sleep(TERM).await;
    }
    engine.check_claims(Duration::ZERO).await?;
    replay::catch_up(engine).await?;
    if let Err(error) = placed {
        return Ok(Standing::Readable(error));
    }
    let settle = engine.catalog.write(false, move |tx| {
        if tx.state.unsettled <= claim.generation {
            tx.state.unsettled = 0;
        }
        Ok(tx.state.head)
    });
    engine.holds.advance(settle.await?);
    Ok(Standing::Serving)
}

impl Engine {
    /// Fails if a listing at most `age` old shows another catalog's claim above this one's.
    async fn check_claims(&self, age: Duration) -> Result<()> {
        let mut checked = self.fence.checked.lock().await;
        let now = (Instant::now(), self.env.now());
        if checked.is_some_and(|then| now.0 - then.0 < age && (now.1 - then.1).abs() < millis(age)) {
            return Ok(());
        }
        // The listing comes first: a process that shares this catalog enters its claim there before it puts it.
        check_rank(&list(self).await?, self.catalog.state().await?.claim)?;
        *checked = Some(now);
        Ok(())
    }

    pub(super) async fn before_commit(&self, just_wrote: bool) -> Result<()> {
        self.fence.may_write()?;
        let pool = self.pool();
        // Listing a folder costs nothing, and shows whether it is still mounted.
        self.check_claims(if pool.is_local() && !just_wrote { Duration::ZERO } else { TERM / 2 }).await?;
        pool.check_writable().await
    }

    pub(super) async fn before_reply(&self) -> Result<()> {
        self.check_claims(TERM).await
    }
}

/// Finishes opening a store that started with backends down, and notices a takeover while no one writes.
pub(crate) async fn keep_watch(engine: Arc<Engine>) {
    let mut listed = Instant::now();
    loop {
        sleep(Duration::from_millis(500)).await;
        let pool = engine.pool();
        let due = listed.elapsed() >= Duration::from_secs(if pool.is_local() { 1 } else { 20 });
        let standing = engine.fence.standing.borrow().clone();
        let result = match standing {
            Standing::Ended(_) => return,
            _ if pool.up().len() < pool.code.k() => continue,
            Standing::Serving | Standing::Readable(_) if !due => continue,
            Standing::Serving => renew(&engine).await,
            _ => establish(&engine, false).await,
        };
        listed = Instant::now();
        if let Err(error) = result {
            engine.fence.notice(&error);
            tracing::debug!(%error, "the claim on the backends could not be checked");
            sleep(Duration::from_secs(2)).await;
        }
    }
}

async fn renew(engine: &Engine) -> Result<()> {
    let listing = list(engine).await?;
    let state = engine.catalog.state().await?;
    check_rank(&listing, state.claim)?;
    if state.unsettled != 0 { establish(engine, false).await } else { spread(engine, state.claim, &listing).await }
}
