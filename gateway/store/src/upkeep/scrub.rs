//! Finds shares that are missing or damaged, and damage in the catalog.

use std::{future::ready, sync::Arc};

use futures::{StreamExt, TryStreamExt, future::try_join_all};

use super::{
    Lease, PARALLEL, count_packs, crosscheck, lost, survey,
    verify::{note, verify},
};
use crate::{
    Result,
    backend::Backend,
    catalog::packs::{self, Record},
    engine::Engine,
};

/// Downloads every share. It goes on where the last run stopped; one that was asked for then does the rest too.
pub(super) async fn full(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    crosscheck::run(engine, lease).await?;
    check_unverified(engine, lease).await?;
    lease.expect(count_packs(engine).await?);
    let start = lease.cursor;
    for (after, last) in [(start, i64::MAX), (0, if lease.is_background() { 0 } else { start })] {
        let packs =
            packs::stream(&engine.catalog, after).try_take_while(move |record| ready(Ok(record.pack.number() <= last)));
        let mut groups = packs.try_chunks(PARALLEL).map_err(|error| error.1).boxed();
        while let Some(group) = groups.try_next().await? {
            let checks = group.iter().filter(|record| record.live > 0).map(|it| verify(engine, &it.pack, u64::MAX));
            try_join_all(checks).await?.iter().for_each(|findings| lease.report.note_unread(findings));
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
    lease.report.tolerate(engine.catalog.audit().await)?;
    check_listings(engine, lease, &engine.pool().up()).await?;
    conclude(engine, lease).await
}

/// Checks the backends that may lack shares which the catalog counts on.
pub(super) async fn check_unverified(engine: &Engine, lease: &mut Lease<'_>) -> Result<()> {
    let state = engine.catalog.state().await?;
    let mut backends = engine.pool().up();
    backends.retain(|backend| state.is_unverified(backend.name()));
    if backends.is_empty() { Ok(()) } else { check_listings(engine, lease, &backends).await }
}

/// Notes the shares that these backends lack, and takes those that gave a full account as verified.
pub(super) async fn check_listings(engine: &Engine, lease: &mut Lease<'_>, backends: &[Arc<Backend>]) -> Result<()> {
    lease.expect(count_packs(engine).await?);
    let mut before = engine.catalog.state().await?;
    let surveys = survey(engine, &mut lease.report, backends).await?;
    let mut verified: Vec<_> = surveys.iter().map(|survey| survey.backend.name().to_owned()).collect();
    let mut records = packs::stream(&engine.catalog, 0);
    while let Some(Record { pack, .. }) = records.try_next().await? {
        let mut wrong_size = 0;
        let mut unlisted = 0u64;
        for survey in &surveys {
            let Some(index) = pack.layout.index_of(survey.backend.name()) else { continue };
            wrong_size |= u64::from(survey.find(pack.number()) == Some(false)) << index;
            unlisted |= u64::from(survey.find(pack.number()).is_none()) << index;
        }
        note(engine, &pack, wrong_size, 0).await?;
        // It may have arrived since the listing.
        let findings = verify(engine, &pack, unlisted & !pack.missing).await?;
        lease.report.note_unread(&findings);
        let unknown = unlisted & !(pack.missing | findings.bad | findings.good);
        verified.retain(|name| pack.layout.index_of(name).is_none_or(|index| unknown >> index & 1 == 0));
        lease.report.packs_checked += 1;
        lease.step(0).await?;
    }
    let clear = engine.catalog.set(move |state| {
        for name in verified {
            // It may have been doubted anew meanwhile.
            state.backend(&name).unverified.take_if(|doubt| Some(*doubt) == before.backend(&name).unverified);
        }
    });
    clear.await
}

async fn conclude(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    lease.report.note_down(engine, "it was not checked");
    lost::report(engine, lease).await
}
