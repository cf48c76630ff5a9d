//! Codes the shares of a pack anew, and overwrites one that is proved to be damaged.

use bytes::Bytes;

use super::proven::Proven;
use crate::{
    Environment, Result,
    backend::Fault,
    pack::{Pack, ShareSet},
    shares::{Damage, Fetch, ShareStore},
};

/// All shares of a pack, coded anew from blocks that pass their checks.
pub(crate) struct Rebuilt {
    /// The error says why they could not be.
    pub(crate) shares: Result<Vec<Bytes>>,
    /// The shares that were found absent or damaged on the way.
    pub(crate) bad: ShareSet,
    /// The shares that were read and are sound, if there are k of them.
    sources: Option<ShareSet>,
}

impl Rebuilt {
    pub(crate) async fn of(store: &ShareStore, env: &Environment, pack: &Pack) -> Result<Self> {
        let mut fetch = Fetch::new(store, pack, None)?;
        let decoded = fetch.checked().await;
        let coder = fetch.coder.clone();
        let bad = decoded.damaged | fetch.absent;
        if !decoded.whole {
            return Ok(Self { shares: Err(fetch.error()), bad, sources: None });
        }
        let sources = Some(fetch.fetched() - bad).filter(|sound| sound.len() >= coder.code.k());
        drop(fetch);
        let encode = move || {
            let mut encoder = coder.encoder();
            encoder.push(&decoded.bytes);
            encoder.finish()
        };
        Ok(Self { shares: Ok(env.cpu(pack.info.len as usize, encode).await), bad, sources })
    }

    /// Overwrites a damaged share, if k others are sound. Otherwise its good blocks are needed, and a write that
    /// failed half way would take them: then this returns `None`.
    pub(crate) async fn overwrite(&self, damage: Damage) -> Option<Result<(), Fault>> {
        let (backend, share, index) = damage.into_parts();
        self.sources.filter(|sound| !sound.contains(index))?;
        let bytes = self.shares.as_ref().ok()?[index].clone();
        Some(backend.clone().overwrite_share(Proven { backend, share }, bytes).await)
    }
}
