//! Has `disposal` delete the packs that are dead.

use std::sync::Arc;

use super::{Upkeep, lease::Lease, mend};
use crate::Result;

/// Deletes dead packs, and returns how many have to wait.
pub(super) async fn purge(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<u64> {
    let mut outcome = lease.disposal.purge().await?;
    lease.count_deleted(&outcome);
    // A full backend takes no journal entry until something is deleted there, and nothing is
    // deleted until the backend has the entry. Giving up ballast for the entry breaks that
    // deadlock.
    let mut has_mended = false;
    for number in std::mem::take(&mut outcome.incomplete_entries) {
        has_mended |= lease
            .report
            .tolerate(mend::with_ballast(upkeep, number).await)?
            == Some(true);
    }
    if has_mended {
        outcome = lease.disposal.purge().await?;
        lease.count_deleted(&outcome);
    }
    lease.step(0).await?;
    Ok(outcome.waiting)
}
