//! Has `disposal` delete the shares that crashes, failed writes and moves left at the backends, and
//! measures what remains.
//!
//! A share that this catalog has begun to write may be about to be committed. So the sweep first
//! raises the catalog's floor: no commit enters a share whose name has an entry number below the
//! floor.

use std::sync::Arc;

use super::{Upkeep, lease::Lease};
use crate::{
    Millis, Result,
    backend::Backend,
    catalog::{Usage, evidence},
    disposal::Quarantine,
    survey::{Origin, Stray, Survey},
    time::millis,
};

/// How long the catalog remembers the name of a share that it began or vacated. A share that turns
/// up under a forgotten name is quarantined.
const NAME_RETENTION: Millis = 7 * 86_400_000;

pub(super) async fn run(
    upkeep: &Arc<Upkeep>,
    lease: &mut Lease<'_>,
    quarantine: Quarantine,
) -> Result<()> {
    let pool = upkeep.pool();
    let surveys = upkeep.survey(&mut lease.report, &pool.up()).await?;
    let floor = upkeep.catalog.state().await?.floor;
    for survey in &surveys {
        let strays = survey.strays(&upkeep.journal).await?;
        if strays
            .iter()
            .any(|stray| stray.origin == Origin::Begun && stray.id.seq >= floor)
        {
            raise_floor(upkeep).await?;
            break;
        }
    }
    let (outcome, left) = lease.disposal.sweep(&surveys, quarantine).await?;
    lease.count_deleted(&outcome);
    let floor = upkeep.catalog.state().await?.floor;
    for (survey, strays) in surveys.iter().zip(&left) {
        record_usage(upkeep, survey, strays, floor).await?;
    }
    let needs_name = |stray: &Stray| matches!(stray.origin, Origin::Begun | Origin::Vacated);
    let is_done = surveys.len() == pool.backends.len() && !left.iter().flatten().any(needs_name);
    let tidy = upkeep.catalog.write(false, move |tx| {
        tx.state
            .backends
            .retain(|name, _| pool.backend(name).is_some());
        tx.state
            .usage
            .retain(|name, _| pool.backend(name).is_some());
        if is_done {
            evidence::forget_names_before(tx.db, tx.expiry - NAME_RETENTION)
        } else {
            Ok(())
        }
    });
    tidy.await
}

/// Raises the floor as far as the holds of all processes allow.
async fn raise_floor(upkeep: &Upkeep) -> Result<()> {
    let horizon = upkeep
        .presence
        .horizon(upkeep.journal.commit_empty_entry().await?)
        .await?;
    let raise = upkeep.catalog.write(true, move |tx| {
        tx.state.floor = tx.state.floor.max(horizon);
        Ok(())
    });
    raise.await
}

/// Measures what a backend holds besides the catalog's packs and the packs that are being written.
pub(super) async fn measure(upkeep: &Upkeep, backend: &Arc<Backend>) -> Result<()> {
    let survey = Survey::of(&upkeep.journal, backend).await?;
    let horizon = upkeep
        .presence
        .horizon(upkeep.catalog.state().await?.head)
        .await?;
    record_usage(
        upkeep,
        &survey,
        &survey.strays(&upkeep.journal).await?,
        horizon,
    )
    .await
}

/// Records a backend's foreign, leftover and quarantined bytes in the catalog. Shares begun at
/// entry `horizon` or later are not leftovers: they are still being written, and their process's
/// allowance covers them.
async fn record_usage(
    upkeep: &Upkeep,
    survey: &Survey,
    strays: &[Stray],
    horizon: i64,
) -> Result<()> {
    // The sizes come from a backend, which is not trusted. They are capped so that later sums
    // cannot overflow.
    const MAX_BYTES: u64 = 1 << 56;
    let bytes = |counts: &(dyn Fn(&&Stray) -> bool + Sync)| {
        strays
            .iter()
            .filter(counts)
            .fold(0, |sum: u64, stray| sum.saturating_add(stray.size))
            .min(MAX_BYTES)
    };
    let leftover = bytes(&|stray| stray.origin != Origin::Begun || stray.id.seq < horizon);
    let quarantined = bytes(&|stray| stray.origin == Origin::Unknown);
    let foreign = survey.foreign.min(MAX_BYTES);
    let name = survey.backend.name().to_owned();
    let period = millis(upkeep.options.usage_period);
    let record = upkeep.catalog.write(false, move |tx| {
        let measured = tx.env.now();
        let margin = tx.state.usage.get(&name).map_or(0, |before| {
            let periods = (measured - before.measured).max(1) as f64 / period.max(1) as f64;
            (foreign.saturating_sub(before.foreign) as f64 / periods.max(1.0)) as u64
        });
        tx.state.backend(&name).quarantined = quarantined;
        tx.state.usage.insert(
            name,
            Usage {
                foreign,
                margin,
                leftover,
                measured,
            },
        );
        Ok(())
    });
    record.await
}
