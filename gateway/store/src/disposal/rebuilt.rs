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
    /// The shares by index, or the reason why the pack could not be decoded.
    pub(crate) shares: Result<Vec<Bytes>>,
    /// The shares that were found absent or damaged while the pack was read.
    pub(crate) bad: ShareSet,
    /// The shares that were read and are sound, if there are at least k of them.
    sources: Option<ShareSet>,
}

impl Rebuilt {
    pub(crate) async fn of(store: &ShareStore, env: &Environment, pack: &Pack) -> Result<Self> {
        let mut fetch = Fetch::new(store, pack, None)?;
        let decoded = fetch.checked().await;
        let coder = fetch.coder.clone();
        let bad = decoded.damaged | fetch.absent;
        if !decoded.whole {
            return Ok(Self {
                shares: Err(fetch.error()),
                bad,
                sources: None,
            });
        }
        let sources = Some(fetch.fetched() - bad).filter(|sound| sound.len() >= coder.code.k());
        drop(fetch);
        let encode = move || {
            let mut encoder = coder.encoder();
            encoder.push(&decoded.bytes);
            encoder.finish()
        };
        Ok(Self {
            shares: Ok(env.cpu(pack.info.len as usize, encode).await),
            bad,
            sources,
        })
    }

    /// Overwrites a damaged share, provided that k other shares are sound. Otherwise it writes
    /// nothing and returns `None`: the pack then depends on the damaged share's good blocks, which
    /// a write that failed half way would destroy.
    pub(crate) async fn overwrite(&self, damage: Damage) -> Option<Result<(), Fault>> {
        let (backend, share, index) = damage.into_parts();
        if self.sources?.contains(index) {
            return None;
        }
        let bytes = self.shares.as_ref().ok()?[index].clone();
        Some(
            backend
                .clone()
                .overwrite_share(Proven { backend, share }, bytes)
                .await,
        )
    }
}
