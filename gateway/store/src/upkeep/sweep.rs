//! Has `disposal` delete what crashes, failed writes and moves left at the backends, and measures what stays.
//!
//! A share that this catalog has begun may be about to enter it. So the sweep first raises the catalog's floor, below
//! which no commit enters a share any more.

use std::sync::Arc;

use super::{Lease, lease::Record, survey};
use crate::{
    Job, Millis, Result,
    backend::Backend,
    catalog::{Usage, evidence},
    disposal::Quarantine,
    engine::Engine,
    environment::millis,
    presence,
    survey::{Origin, Stray, Survey},
};

/// How long the catalog remembers a name that it has no use for. A share that turns up there later is quarantined.
const NAME_MEMORY: Millis = 7 * 86_400_000;

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>, quarantine: Quarantine) -> Result<()> {
    let pool = engine.pool();
    let surveys = survey(engine, &mut lease.report, &pool.up()).await?;
    let floor = engine.catalog.state().await?.floor;
    for survey in &surveys {
        if survey.strays(engine).await?.iter().any(|stray| stray.origin == Origin::Begun && stray.id.seq >= floor) {
            raise_floor(engine).await?;
            break;
        }
    }
    let (outcome, left) = lease.disposal.sweep(engine, &surveys, quarantine).await?;
    lease.report.count(&outcome);
    let floor = engine.catalog.state().await?.floor;
    for (survey, strays) in surveys.iter().zip(&left) {
        record_usage(engine, survey, strays, floor).await?;
    }
    let needs_name = |stray: &Stray| matches!(stray.origin, Origin::Begun | Origin::Vacated);
    let is_done = surveys.len() == pool.backends.len() && !left.iter().flatten().any(needs_name);
    let tidy = engine.catalog.write(false, move |tx| {
        tx.state.backends.retain(|name, _| pool.backend(name).is_some());
        if is_done { evidence::forget_names_before(tx.db, tx.expiry - NAME_MEMORY) } else { Ok(()) }
    });
    tidy.await
}

async fn raise_floor(engine: &Engine) -> Result<()> {
    let horizon = presence::horizon(engine, engine.mark().await?).await?;
    let stalled = engine.env.others_stalled();
    let raise = engine.catalog.write(true, move |tx| {
        // A rebalance names all the shares that it moves by the entry at which it began.
        if stalled || !Record::load(tx.db, Job::Rebalance)?.is_running(tx.db, tx.env.now())? {
            tx.state.floor = tx.state.floor.max(horizon);
        }
        Ok(())
    });
    raise.await
}

/// Finds out what a backend holds beside the catalog's packs and those on their way into it.
pub(super) async fn measure(engine: &Engine, backend: &Arc<Backend>) -> Result<()> {
    let survey = Survey::of(engine, backend).await?;
    let horizon = presence::horizon(engine, engine.catalog.state().await?.head).await?;
    record_usage(engine, &survey, &survey.strays(engine).await?, horizon).await
}

/// Shares that were begun at `horizon` or later are on their way, and an allowance covers them.
async fn record_usage(engine: &Engine, survey: &Survey, strays: &[Stray], horizon: i64) -> Result<()> {
    // Sizes are a backend's word, and are added up later.
    const MOST: u64 = 1 << 56;
    let bytes = |counts: &(dyn Fn(&&Stray) -> bool + Sync)| {
        strays.iter().filter(counts).fold(0, |sum: u64, stray| sum.saturating_add(stray.size)).min(MOST)
    };
    let leftover = bytes(&|stray| stray.origin != Origin::Begun || stray.id.seq < horizon);
    let quarantined = bytes(&|stray| stray.origin == Origin::Unknown);
    let foreign = survey.foreign.min(MOST);
    let name = survey.backend.name().to_owned();
    let period = millis(engine.upkeep.usage_period);
    let record = engine.catalog.write(false, move |tx| {
        let measured = tx.env.now();
        let margin = tx.state.usage.get(&name).map_or(0, |before| {
            let periods = (measured - before.measured).max(1) as f64 / period.max(1) as f64;
            (foreign.saturating_sub(before.foreign) as f64 / periods.max(1.0)) as u64
        });
        tx.state.backend(&name).quarantined = quarantined;
        tx.state.usage.insert(name, Usage { foreign, margin, leftover, measured });
        Ok(())
    });
    record.await
}
