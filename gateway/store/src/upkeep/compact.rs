//! Rewrites many packs: gathers their live chunks into full packs, and deletes the old packs as it
//! goes.

use std::sync::Arc;

use tokio::time::Instant;

use super::{
    Upkeep,
    lease::Lease,
    purge::purge,
    rewrite::{Rewritten, rewrite},
};
use crate::{Error, Result, catalog::packs::PackRow, pack::Pack, write::pack_bytes};

/// Gathers packs until their live chunks fill a new one.
#[derive(Default)]
pub(super) struct Rewriter {
    sources: Vec<Pack>,
    bytes: usize,
    /// The earliest time for the next purge of old packs. A purge audits the catalog, so purges get
    /// at most a tenth of the time.
    next_purge: Option<Instant>,
}

impl Rewriter {
    pub(super) async fn add(
        &mut self,
        upkeep: &Arc<Upkeep>,
        lease: &mut Lease<'_>,
        record: PackRow,
    ) -> Result<()> {
        let full = pack_bytes(&upkeep.memory.packs, &upkeep.pool());
        if self.bytes + record.live as usize > full || self.sources.len() >= 1000 {
            self.flush(upkeep, lease).await?;
        }
        self.bytes += record.live as usize;
        self.sources.push(record.pack);
        Ok(())
    }

    /// Rewrites the packs gathered so far. The new pack must get all n shares, so that no chunk
    /// ends up less safe than it was.
    pub(super) async fn flush(
        &mut self,
        upkeep: &Arc<Upkeep>,
        lease: &mut Lease<'_>,
    ) -> Result<()> {
        let bytes = std::mem::take(&mut self.bytes);
        let mut groups = vec![std::mem::take(&mut self.sources)];
        while let Some(mut group) = groups.pop().filter(|group| !group.is_empty()) {
            match rewrite(upkeep, group.clone(), upkeep.pool().code.n()).await {
                // Purging the packs that were rewritten already makes space for this group.
                Err(Error::Full(_)) if self.next_purge.take().is_some() => {
                    purge(upkeep, lease).await?;
                    groups.push(group);
                }
                // Half of the group may still fit.
                Err(Error::Full(_)) if group.len() > 1 => {
                    groups.extend([group.split_off(group.len() / 2), group])
                }
                result => {
                    let Some(Rewritten { emptied, error }) = lease.report.tolerate(result)? else {
                        continue;
                    };
                    lease.report.packs_rewritten += emptied;
                    lease.report.tolerate(error.map_or(Ok(()), Err))?;
                    let start = Instant::now();
                    if self.next_purge.is_none_or(|time| time <= start) {
                        purge(upkeep, lease).await?;
                        self.next_purge = Some(start + 10 * start.elapsed());
                    }
                }
            }
        }
        lease.step(2 * bytes as u64).await
    }
}
