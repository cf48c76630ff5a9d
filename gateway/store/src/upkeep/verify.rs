//! Checks shares byte by byte, and notes in the catalog which are bad.
//!
//! Such a note is only advice: a share that is noted as bad is still read when it is needed, and nothing is deleted
//! because of it.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::bits;
use crate::{
    Result,
    backend::Fault,
    catalog::packs,
    engine::Engine,
    pack::{Coder, Pack},
};

/// Packs that reads are having checked at once. Damage beyond that is found by a later read or by scrub.
const SUSPECTS: usize = 16;

#[derive(Default)]
pub(crate) struct Suspects(Mutex<HashSet<i64>>);

impl Suspects {
    /// Checks, in the background, shares that a read had trouble with.
    pub(crate) fn look_into(&self, engine: &Arc<Engine>, pack: &Arc<Pack>, shares: u64) {
        let is_news = |index: usize| engine.pool().is_up(&pack.layout.places[index].backend);
        if !bits(shares & !pack.missing).any(is_news) {
            return;
        }
        let mut suspects = self.0.lock();
        if suspects.len() < SUSPECTS && suspects.insert(pack.number()) {
            let (engine, pack) = (engine.clone(), pack.clone());
            engine.env.clone().spawn(async move {
                let _ = verify(&engine, &pack, shares & !pack.missing).await;
                engine.suspects.0.lock().remove(&pack.number());
            });
        }
    }
}

pub(super) enum Verdict {
    Intact(Bytes),
    Bad,
    /// Its backend is down.
    Unknown,
}

pub(super) async fn fetch_share(engine: &Engine, pack: &Pack, index: usize) -> Result<Verdict> {
    let pool = engine.pool();
    let Some(backend) = pool.backend(&pack.layout.places[index].backend).filter(|backend| backend.is_up()) else {
        return Ok(Verdict::Unknown);
    };
    // A byte more, to see one that has grown.
    let (path, range) = (pack.share_id(index).path(&engine.keys), 0..pack.facts.share_len as usize + 1);
    let mut share = backend.get(&path, range.clone()).await;
    if share.as_ref().is_err_and(|fault| *fault != Fault::Absent) {
        share = backend.get(&path, range).await;
    }
    let Ok(share) = share else {
        backend.probe().await;
        return Ok(if backend.is_up() { Verdict::Bad } else { Verdict::Unknown });
    };
    let coder = Coder::new(&engine.keys, pack.facts.id, &pack.layout.code, pack.facts.len)?;
    let judge = move |share: Bytes| if coder.is_intact(index, &share) { Verdict::Intact(share) } else { Verdict::Bad };
    Ok(engine.env.cpu(share.len(), move || judge(share)).await)
}

/// Checks these shares of a pack.
pub(crate) async fn verify(engine: &Engine, pack: &Pack, shares: u64) -> Result<()> {
    let check = |index: usize| async move {
        let _memory = engine.memory.upkeep.take(pack.facts.share_len as usize).await?;
        Ok::<_, crate::Error>(match fetch_share(engine, pack, index).await? {
            Verdict::Intact(_) => (0, 1 << index),
            Verdict::Bad => (1 << index, 0),
            Verdict::Unknown => (0, 0),
        })
    };
    let checks: Vec<_> = bits(shares).take_while(|index| *index < pack.layout.places.len()).map(check).collect();
    let (bad, good) = try_join_all(checks).await?.iter().fold((0, 0), |all, one| (all.0 | one.0, all.1 | one.1));
    note(engine, pack, bad, good).await
}

/// Notes shares as bad or good, unless the pack has moved or died since it was looked up.
pub(super) async fn note(engine: &Engine, pack: &Pack, bad: u64, good: u64) -> Result<()> {
    let (seen, news) = (pack.clone(), bad & !pack.missing);
    if news | good & pack.missing != 0
        && engine.catalog.write(false, move |tx| packs::mark(tx.db, &seen, bad, good)).await?
    {
        for name in bits(news).map(|index| &pack.layout.places[index].backend) {
            tracing::warn!(backend = name, pack = pack.number(), "a share is missing or damaged");
            engine.pool().backend(name).inspect(|backend| backend.traffic.lock().bad_shares += 1);
        }
    }
    Ok(())
}
