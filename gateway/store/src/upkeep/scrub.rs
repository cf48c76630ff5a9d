//! Finds shares that are missing or damaged.

use std::{future::ready, sync::Arc};

use futures::{
    StreamExt, TryStreamExt,
    future::{join_all, try_join_all},
};

use super::{
    Lease, PARALLEL, all_packs, count_packs, lost,
    survey::Survey,
    verify::{Verdict, fetch_share, note, verify},
};
use crate::{Result, catalog::packs::Record, engine::Engine, pack::Pack};

/// Downloads every share. It goes on where the last run stopped; one that was asked for then does the rest too.
pub(super) async fn full(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    lease.expect(count_packs(engine).await?);
    let start = lease.cursor;
    for (after, last) in [(start, i64::MAX), (0, if lease.is_background() { 0 } else { start })] {
        let packs = all_packs(engine, after).try_take_while(move |record| ready(Ok(record.pack.number() <= last)));
        let mut groups = packs.try_chunks(PARALLEL).map_err(|error| error.1).boxed();
        while let Some(group) = groups.try_next().await? {
            try_join_all(group.iter().filter(|record| record.live > 0).map(|it| verify(engine, &it.pack, u64::MAX)))
                .await?;
            for Record { pack, .. } in group {
                lease.report.packs_checked += 1;
                lease.cursor = pack.number();
                lease.step(u64::from(pack.facts.share_len) * pack.layout.places.len() as u64).await?;
            }
        }
    }
    lease.cursor = 0;
    conclude(engine, lease).await
}

/// Compares listings with the catalog.
pub(super) async fn quick(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    check_listings(engine, lease).await?;
    conclude(engine, lease).await
}

pub(super) async fn check_listings(engine: &Engine, lease: &mut Lease<'_>) -> Result<()> {
    lease.expect(count_packs(engine).await?);
    let (backends, mut surveys) = (engine.pool().up(), Vec::new());
    for (backend, survey) in backends.iter().zip(join_all(backends.iter().map(|it| Survey::of(engine, it))).await) {
        surveys.extend(lease.report.tolerate(survey)?.map(|survey| (backend.name().to_owned(), survey)));
    }
    let mut packs = all_packs(engine, 0);
    while let Some(record) = packs.try_next().await? {
        check_listed(engine, &record.pack, &surveys).await?;
        lease.report.packs_checked += 1;
        lease.step(0).await?;
    }
    Ok(())
}

async fn check_listed(engine: &Engine, pack: &Pack, surveys: &[(String, Survey)]) -> Result<()> {
    let mut bad = 0;
    for (name, survey) in surveys {
        let Some(index) = pack.layout.index_of(name).filter(|index| pack.missing >> index & 1 == 0) else { continue };
        let is_bad = match survey.find(pack.number()) {
            Some(right_size) => !right_size,
            // It may have arrived since the listing.
            None => {
                let _memory = engine.memory.upkeep.take(pack.facts.share_len as usize).await?;
                matches!(fetch_share(engine, pack, index).await?, Verdict::Bad)
            }
        };
        bad |= u64::from(is_bad) << index;
    }
    note(engine, pack, bad, 0).await
}

async fn conclude(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    lease.report.note_down(engine, "it was not checked");
    lost::report(engine, lease).await
}
