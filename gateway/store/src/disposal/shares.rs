//! Judges single shares, and overwrites one that is proved to be damaged.

use std::sync::Arc;

use bytes::Bytes;

use super::Proof;
use crate::{
    Result,
    backend::{Backend, Fault},
    engine::Engine,
    pack::{Coder, Fetch, Pack, PackId},
};

pub(crate) enum Verdict {
    Intact(Bytes),
    Absent,
    Damaged(Damage),
    /// It could not be read, for this reason. That says nothing about it.
    Unknown(String),
}

/// Shows that a backend gave a share with wrong bytes, or of a wrong size.
pub(crate) struct Damage {
    backend: Arc<Backend>,
    share: PackId,
    index: usize,
}

pub(crate) async fn fetch_share(engine: &Engine, pack: &Pack, index: usize) -> Result<Verdict> {
    let pool = engine.pool();
    let Some(backend) = pool.backend(&pack.layout.places[index].backend).filter(|backend| backend.is_up()) else {
        return Ok(Verdict::Unknown("it is down".into()));
    };
    let damage = Damage { backend: backend.clone(), share: pack.share_id(index), index };
    let path = damage.share.path(&engine.keys);
    // A byte more, to see one that has grown.
    let range = 0..pack.facts.share_len as usize + 1;
    let mut share = backend.get(&path, range.clone()).await;
    if share.as_ref().is_err_and(|fault| *fault != Fault::Absent) {
        share = backend.get(&path, range).await;
    }
    match share {
        Ok(share) => {
            let coder = Coder::new(&engine.keys, pack.facts.id, &pack.layout.code, pack.facts.len)?;
            let bytes = share.len();
            let judge =
                move || if coder.is_intact(index, &share) { Verdict::Intact(share) } else { Verdict::Damaged(damage) };
            Ok(engine.env.cpu(bytes, judge).await)
        }
        Err(Fault::Absent) => {
            // A disk that was unmounted a moment ago says "not found" too.
            backend.probe().await;
            Ok(backend.health().problem().map_or(Verdict::Absent, Verdict::Unknown))
        }
        // A range of an empty object is an error to most providers.
        Err(_) if backend.size(&path).await.is_ok_and(|size| size != u64::from(pack.facts.share_len)) => {
            Ok(Verdict::Damaged(damage))
        }
        Err(fault) => Ok(Verdict::Unknown(fault.to_string())),
    }
}

/// All shares of a pack, coded anew from blocks that pass their checks.
pub(crate) struct Rebuilt {
    /// The error says why they could not be.
    pub(crate) shares: Result<Vec<Bytes>>,
    /// A bit for each share that was found absent or damaged on the way.
    pub(crate) bad: u64,
    /// A bit for each share that was read and is sound, if there are k of them.
    sources: Option<u64>,
}

impl Rebuilt {
    pub(crate) async fn of(engine: &Engine, pack: &Pack) -> Result<Self> {
        let mut fetch = Fetch::new(engine, pack, None)?;
        let decoded = fetch.checked().await;
        let coder = fetch.coder.clone();
        let bad = decoded.damaged | fetch.absent;
        if !decoded.whole {
            return Ok(Self { shares: Err(fetch.error()), bad, sources: None });
        }
        let sources = Some(fetch.fetched() & !bad).filter(|sound| sound.count_ones() as usize >= coder.code.k());
        drop(fetch);
        let encode = move || {
            let mut encoder = coder.encoder();
            encoder.push(&decoded.bytes);
            encoder.finish()
        };
        Ok(Self { shares: Ok(engine.env.cpu(pack.facts.len as usize, encode).await), bad, sources })
    }

    /// Overwrites a damaged share, if k others are sound. Otherwise its good blocks are needed, and a write that
    /// failed half way would take them: then this returns `None`.
    pub(crate) async fn overwrite(&self, damage: Damage) -> Option<Result<(), Fault>> {
        let Damage { backend, share, index } = damage;
        self.sources.filter(|sound| sound >> index & 1 == 0)?;
        let bytes = self.shares.as_ref().ok()?[index].clone();
        Some(backend.clone().overwrite_share(Proof { backend, share }, bytes).await)
    }
}
