//! Finds shares that are missing or damaged, and damage in the catalog.

use std::{future::ready, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, future::try_join_all};

use super::{Upkeep, crosscheck, handle::PARALLEL, lease::Lease, lost};
use crate::{
    Result,
    backend::Backend,
    catalog::packs::{self, PackRow},
    pack::{Checked, ShareSet},
};

/// The background scrub checks one slice of the packs at about this interval.
const SLICE_TIME: Duration = Duration::from_hours(6);

/// Into how many slices the background scrub cuts the packs, so as to spread them over its period.
pub(super) fn slices(upkeep: &Upkeep) -> u32 {
    let slices = upkeep.options.scrub_period.as_secs() / SLICE_TIME.as_secs();
    slices.clamp(1, 1 << 16) as u32
}

/// Downloads and checks shares, starting where the last run stopped. A background run goes to the end
/// of a slice, and a run that the operator asked for goes once round all packs.
pub(super) async fn full(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    let start = lease.cursor;
    if start == 0 || !lease.is_background() {
        crosscheck::run(upkeep, lease).await?;
    }
    check_unverified(upkeep, lease).await?;
    let packs = upkeep.count_packs().await?;
    let (ranges, next) = if lease.is_background() {
        // The numbers of packs are random, so equal ranges of them hold about as many bytes.
        let width = (i64::MAX as u64).div_ceil(slices(upkeep).into()) as i64;
        let end = (start / width + 1).saturating_mul(width);
        lease.expect(packs.div_ceil(slices(upkeep).into()));
        (vec![(start, end)], end % i64::MAX)
    } else {
        lease.expect(packs);
        (vec![(start, i64::MAX), (0, start)], 0)
    };
    for (after, last) in ranges {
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
    lease.cursor = next;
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
