//! The repair job: mends the packs that lack shares, those with the least redundancy first.

use std::sync::Arc;

use futures::{TryStreamExt, future::join_all};

use super::{
    Upkeep,
    handle::PARALLEL,
    lease::Lease,
    lost,
    mend::{self, MayUse},
    scrub, spares, trim,
};
use crate::{
    Result,
    backend::{Health, Marker},
    catalog::packs::{self, PackRow},
    name::Kind,
    pack::ShareSet,
};

pub(super) async fn run(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    let pool = upkeep.pool();
    scrub::check_unverified(upkeep, lease).await?;
    if pool
        .active
        .iter()
        .any(|backend| backend.ballast.is_starved())
    {
        upkeep.space.restore_ballast(false).await?;
    }
    let mut groups = upkeep.journal.query(packs::incomplete).await?;
    groups.retain(|group| {
        !mend::targets(&pool, &group.layout, group.missing, MayUse::FreeSpace).is_empty()
    });
    groups.sort_by_key(|group| pool.spare_shares(&group.layout, group.missing).unwrap_or(0));
    lease.expect(groups.iter().map(|group| group.packs).sum());
    for group in groups.into_iter().map(Arc::new) {
        let mut after = 0;
        while let page = lost::page(upkeep, &group, after).await?
            && let Some(last) = page.last()
        {
            after = last.number();
            for packs in page.chunks(PARALLEL) {
                let results = join_all(
                    packs
                        .iter()
                        .map(|pack| mend::pack(upkeep, pack, MayUse::FreeSpace)),
                )
                .await;
                for (pack, repaired) in packs.iter().zip(results) {
                    lease.report.packs_checked += 1;
                    lease.report.packs_rewritten +=
                        u64::from(lease.report.tolerate(repaired)? == Some(true));
                    lease.step(pack.info.len.into()).await?;
                }
            }
        }
    }
    spares::run(upkeep, lease).await?;
    // Journal documents that another catalog wrote, or that cannot be mended, are replaced by a new
    // snapshot.
    let state = upkeep.catalog.state().await?;
    let whole = pool.spare_shares_of_new();
    let is_weak = state.journal_is_broken
        || state
            .inherited_spare(|name| pool.is_up(name))
            .is_some_and(|spare| spare < whole);
    if state.snapshot_due
        && pool.can_store_all_shares()
        && (is_weak || has_weak_document(upkeep).await?)
    {
        trim::write_snapshot(upkeep, lease).await?;
        trim::mark_replaced_dead(upkeep).await?;
    }
    lease.report_down("its shares were not rebuilt");
    for backend in pool
        .active
        .iter()
        .filter(|backend| backend.ballast.is_starved())
    {
        lease.report.problem(format!(
            "backend `{}` is full or refuses writes, so its shares were not rebuilt",
            backend.name()
        ));
    }
    lost::report(upkeep, lease).await?;
    let unplaced = lease
        .report
        .bad_shares
        .keys()
        .find(|name| pool.position(name).is_none())
        .cloned();
    if let Some(name) = unplaced {
        lease.report.problem(format!(
            "`{name}` gets no more shares: run `strew rebalance`"
        ));
    }
    Ok(())
}

/// Whether any document of the journal lacks a share.
async fn has_weak_document(upkeep: &Upkeep) -> Result<bool> {
    let is_weak = |record: PackRow| {
        std::future::ready(
            record.pack.info.id.kind != Kind::Data && record.pack.missing != ShareSet::NONE,
        )
    };
    packs::stream(&upkeep.catalog, 0).try_any(is_weak).await
}

/// Rewrites corrupt markers. That is safe only if the backend holds shares named with our key,
/// which proves that it is ours.
pub(super) async fn mend_markers(upkeep: &Upkeep) {
    for backend in &upkeep.pool().backends {
        if matches!(backend.health(), Health::Unmarked(_))
            && backend.read_marker().await == Ok(Marker::Unreadable)
            && backend.holds_ours().await == Ok(Some(true))
        {
            let _ = backend.write_marker(upkeep.env.random()).await;
        }
    }
}
