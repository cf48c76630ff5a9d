//! Fetches one share whole, and says whether it is as it was written.

use bytes::Bytes;
use std::sync::Arc;

use super::ShareStore;
use crate::{
    Result,
    backend::{Backend, Fault},
    name::PackId,
    pack::{Coder, Pack},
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

impl Damage {
    /// The backend, the share's id and its index.
    pub(crate) fn into_parts(self) -> (Arc<Backend>, PackId, usize) {
        (self.backend, self.share, self.index)
    }
}

impl ShareStore {
    pub(crate) async fn fetch_share(&self, pack: &Pack, index: usize) -> Result<Verdict> {
        let pool = self.pool();
        let Some(backend) = pool.backend(&pack.layout.places[index].backend).filter(|backend| backend.is_up()) else {
            return Ok(Verdict::Unknown("it is down".into()));
        };
        let damage = Damage { backend: backend.clone(), share: pack.share_id(index), index };
        let id = damage.share;
        // One byte more is asked for, to notice a share that has grown.
        match backend.get_with_retry(id, 0..pack.info.share_len as usize + 1).await {
            Ok(share) => {
                let coder = Coder::new(&self.keys, pack.info.id, &pack.layout.code, pack.info.len)?;
                let bytes = share.len();
                let judge = move || {
                    if coder.is_intact(index, &share) { Verdict::Intact(share) } else { Verdict::Damaged(damage) }
                };
                Ok(self.env.cpu(bytes, judge).await)
            }
            Err(Fault::Absent) => {
                // A disk that was unmounted a moment ago says "not found" too.
                backend.monitor.probe().await;
                Ok(backend.health().problem().map_or(Verdict::Absent, Verdict::Unknown))
            }
            // A range of an empty object is an error to most providers.
            Err(_) if backend.size(id).await.is_ok_and(|size| size != u64::from(pack.info.share_len)) => {
                Ok(Verdict::Damaged(damage))
            }
            Err(fault) => Ok(Verdict::Unknown(fault.to_string())),
        }
    }
}
