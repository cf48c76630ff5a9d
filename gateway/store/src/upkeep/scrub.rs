//! Finds shares that are missing or damaged, and damage in the catalog.

use std::{future::ready, sync::Arc};

use futures::{StreamExt, TryStreamExt, future::try_join_all};

use super::{Upkeep, crosscheck, handle::PARALLEL, lease::Lease, lost};
use crate::{
    Result,
    backend::Backend,
    catalog::packs::{self, PackRow},
    pack::{Checked, ShareSet},
};

/// Downloads and checks every share, starting where the last run stopped. A run that the operator
/// asked for then also checks the packs before that point.
pub(super) async fn full(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    crosscheck::run(upkeep, lease).await?;
    check_unverified(upkeep, lease).await?;
    lease.expect(upkeep.count_packs().await?);
    let start = lease.cursor;
    for (after, last) in [
        (start, i64::MAX),
        (0, if lease.is_background() { 0 } else { start }),
    ] {
        let packs = packs::stream(&upkeep.catalog, after)
            .try_take_while(move |record| ready(Ok(record.pack.number() <= last)));
        let mut groups = packs.try_chunks(PARALLEL).map_err(|error| error.1).boxed();
        while let Some(group) = groups.try_next().await? {
            let checks = group.iter().filter(|record| record.live > 0).map(|record| {
                upkeep
                    .shares
                    .verify(&record.pack, record.pack.layout.shares())
            });
            for findings in try_join_all(checks).await? {
                lease.report_unread(&findings);
            }
            for PackRow { pack, .. } in group {
                lease.report.packs_checked += 1;
                lease.cursor = pack.number();
                lease
                    .step(u64::from(pack.info.share_len) * pack.layout.places.len() as u64)
                    .await?;
            }
        }
    }
    lease.cursor = 0;
    conclude(upkeep, lease).await
}

/// Audits the catalog, and compares the backends' listings with it.
pub(super) async fn quick(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    lease.report.tolerate(upkeep.catalog.audit().await)?;
    check_listings(upkeep, lease, &upkeep.pool().up()).await?;
    conclude(upkeep, lease).await
}

/// Checks the backends that may lack shares which the catalog counts on.
pub(super) async fn check_unverified(upkeep: &Upkeep, lease: &mut Lease<'_>) -> Result<()> {
    let state = upkeep.catalog.state().await?;
    let mut backends = upkeep.pool().up();
    backends.retain(|backend| state.is_unverified(backend.name()));
    if backends.is_empty() {
        Ok(())
    } else {
        check_listings(upkeep, lease, &backends).await
    }
}

/// Lists these backends and notes the shares that they lack. A backend becomes verified if each of
/// its shares is then known to be either there or bad.
pub(super) async fn check_listings(
    upkeep: &Upkeep,
    lease: &mut Lease<'_>,
    backends: &[Arc<Backend>],
) -> Result<()> {
    lease.expect(upkeep.count_packs().await?);
    let mut before = upkeep.catalog.state().await?;
    let surveys = upkeep.survey(&mut lease.report, backends).await?;
    let mut verified: Vec<_> = surveys
        .iter()
        .map(|survey| survey.backend.name().to_owned())
        .collect();
    let mut records = packs::stream(&upkeep.catalog, 0);
    while let Some(PackRow { pack, .. }) = records.try_next().await? {
        let mut wrong_size = ShareSet::NONE;
        let mut unlisted = ShareSet::NONE;
        for survey in &surveys {
            let Some(index) = pack.layout.index_of(survey.backend.name()) else {
                continue;
            };
            match survey.find(pack.number()) {
                Some(true) => {}
                Some(false) => wrong_size.insert(index),
                None => unlisted.insert(index),
            }
        }
        upkeep.shares.note(&pack, Checked::bad(wrong_size)).await?;
        // An unlisted share may have been written since the listing, so it is read before it counts
        // as missing.
        let findings = upkeep.shares.verify(&pack, unlisted - pack.missing).await?;
        lease.report_unread(&findings);
        let unknown = unlisted - (pack.missing | findings.checked.bad | findings.checked.good);
        verified.retain(|name| {
            pack.layout
                .index_of(name)
                .is_none_or(|index| !unknown.contains(index))
        });
        lease.report.packs_checked += 1;
        lease.step(0).await?;
    }
    let clear = upkeep.catalog.set(move |state| {
        for name in verified {
            // A backend that was marked unverified again during the check has a new token, and
            // stays unverified.
            state
                .backend(&name)
                .unverified
                .take_if(|token| Some(*token) == before.backend(&name).unverified);
        }
    });
    clear.await
}

async fn conclude(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    lease.report_down("it was not checked");
    lost::report(upkeep, lease).await
}
