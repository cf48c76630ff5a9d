//! Checks shares byte by byte, and notes in the catalog which are bad.
//!
//! Such a note is only advice: a share that is noted as bad is still read when it is needed, and nothing is deleted
//! because of it.

use std::{collections::HashSet, sync::Arc};

use futures::future::try_join_all;
use parking_lot::Mutex;

use super::bits;
use crate::{
    Report, Result,
    catalog::packs,
    disposal::{Verdict, fetch_share},
    engine::Engine,
    pack::Pack,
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

/// What checking some shares of a pack has shown.
#[derive(Default)]
pub(crate) struct Findings {
    pub(super) bad: u64,
    pub(super) good: u64,
    /// The backends that are up and did not give their share, each with the cause.
    pub(super) unread: Vec<(String, String)>,
}

impl Findings {
    pub(super) fn add(&mut self, engine: &Engine, pack: &Pack, index: usize, verdict: &Verdict) {
        let backend = &pack.layout.places[index].backend;
        match verdict {
            Verdict::Intact(_) => self.good |= 1 << index,
            Verdict::Absent | Verdict::Damaged(_) => self.bad |= 1 << index,
            Verdict::Unknown(cause) if engine.pool().is_up(backend) => {
                self.unread.push((backend.clone(), cause.clone()))
            }
            Verdict::Unknown(_) => {}
        }
    }
}

impl Report {
    /// Names each backend once, since every cause has another share's name in it.
    pub(super) fn note_unread(&mut self, findings: &Findings) {
        for (backend, cause) in &findings.unread {
            let start = format!("shares at `{backend}` could not be read, so it is not known whether they are good");
            if !self.problems.iter().any(|problem| problem.starts_with(&start)) {
                self.problem(format!("{start}: {cause}"));
            }
        }
    }
}

/// Checks these shares of a pack.
pub(crate) async fn verify(engine: &Engine, pack: &Pack, shares: u64) -> Result<Findings> {
    let findings = Mutex::new(Findings::default());
    let check = async |index: usize| {
        let _memory = engine.memory.upkeep.take(pack.facts.share_len as usize).await?;
        fetch_share(engine, pack, index).await.map(|verdict| findings.lock().add(engine, pack, index, &verdict))
    };
    let checks: Vec<_> = bits(shares).take_while(|index| *index < pack.layout.places.len()).map(&check).collect();
    try_join_all(checks).await?;
    let findings = findings.into_inner();
    note(engine, pack, findings.bad, findings.good).await.map(|()| findings)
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
