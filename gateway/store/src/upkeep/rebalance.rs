//! Brings every pack to the configured backends and code. A pack whose code stays has single shares moved; any
//! other is coded anew. What is done shows in the catalog, so a run that is cut off need only be started again.

use std::{sync::Arc, time::Duration};

use futures::{TryStreamExt, future::join_all};
use tokio::time::{Instant, sleep};

use super::{
    Lease, PARALLEL, all_packs, gc,
    lease::POLL,
    repair,
    rewrite::Rewriter,
    scrub, sweep,
    verify::{Verdict, fetch_share},
};
use crate::{
    Error, Result,
    backend::{Marker, Pool},
    catalog::{Change, args, packs},
    engine::Engine,
    pack::{Kind, Layout, Pack, PackId, Place},
};

/// How long other gateways get to take up the new configuration.
const PATIENCE: Duration = Duration::from_secs(15);

/// Marks backends that are new or were emptied. That comes first, as the store may not open without them.
pub(super) async fn adopt(engine: &Engine, lease: &mut Lease<'_>) -> Result<()> {
    let pool = engine.pool();
    pool.probe().await;
    // Were no data readable, the likely cause would be disks that are not mounted.
    let totals = engine.catalog.read(packs::totals).await?;
    if !totals.is_empty() && totals.iter().all(|total| pool.spare_shares(&total.layout, 0).is_ok_and(|spare| spare < 0))
    {
        lease.report.note_down(engine, "it cannot be read");
        return Err(Error::Unavailable(lease.report.problems.join("; ")));
    }
    for backend in pool.active.iter().filter(|backend| !backend.is_up()) {
        if backend.read_marker().await == Ok(Marker::Absent) {
            match backend.holds_ours().await {
                Ok(None | Some(true)) => {
                    drop(backend.write_marker().await.inspect_err(|fault| lease.report.problem(fault)))
                }
                Ok(Some(false)) => lease.report.problem(format!("`{}` holds shares of another store", backend.name())),
                Err(fault) => lease.report.problem(format!("`{}`: {fault}", backend.name())),
            }
        }
    }
    Ok(())
}

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    let pool = engine.pool();
    if !pool.active.iter().all(|backend| backend.is_up()) {
        lease.report.note_down(engine, "nothing was moved");
        return Ok(());
    }
    agree(engine, &pool).await?;
    // The journal goes first: it is what a recovery with the new configuration needs before all else.
    gc::trim_journal(engine, lease, true).await?;
    // Packs that were on their way meanwhile are left for a further pass.
    for _ in 0..3 {
        let (before, left) = (lease.report.problems.len(), astray(engine, &pool).await?);
        if left == 0 {
            break;
        }
        lease.expect(left);
        pass(engine, &pool, lease).await?;
        gc::trim_journal(engine, lease, astray(engine, &pool).await? > 0).await?;
        if lease.report.problems.len() > before {
            break;
        }
    }
    scrub::check_listings(engine, lease).await?;
    repair::run(engine, lease).await?;
    if let left @ 1.. = astray(engine, &pool).await? {
        lease.report.problem(format!("packs that are not where they should be yet: {left}; run this again"));
    }
    Ok(())
}

/// Waits until every process has the same pool. One that had not would not find the shares that move.
async fn agree(engine: &Engine, pool: &Pool) -> Result<()> {
    let (id, process, start) = (pool.id(), engine.process, Instant::now());
    engine.catalog.set(move |state| state.pool = id).await?;
    while start.elapsed() < PATIENCE {
        let (sql, now) = ("SELECT id FROM processes WHERE pool <> $1 AND id <> $2 AND expires > $3", engine.env.now());
        if engine.read(move |db| db.row(sql, args![id, process, now])).await?.is_none() {
            return Ok(());
        }
        sleep(POLL).await;
    }
    Err(Error::Setup(
        "another gateway has other backends or another code: give it this configuration and SIGHUP".into(),
    ))
}

pub(super) async fn astray(engine: &Engine, pool: &Pool) -> Result<u64> {
    let totals = engine.catalog.read(packs::totals).await?;
    totals.iter().map(|total| Ok(if pool.conforms(&total.layout)? { 0 } else { total.packs as u64 })).sum()
}

async fn pass(engine: &Arc<Engine>, pool: &Pool, lease: &mut Lease<'_>) -> Result<()> {
    let began = engine.mark().await?;
    let (mut pages, mut rewriter) = (all_packs(engine, 0).try_chunks(PARALLEL), Rewriter::default());
    while let Some(page) = pages.try_next().await.map_err(|error| error.1)? {
        let mut moves = Vec::new();
        for record in page {
            let (pack, number) = (&record.pack, record.pack.number());
            if pack.facts.id.kind != Kind::Data || pool.conforms(&pack.layout)? {
                continue;
            } else if record.live == 0 {
                engine.commit(move |tx| gc::bury_empty(tx, &[number])).await?;
            } else if pool.accepts(&*pack.layout.code()?) {
                moves.push(record.pack);
            } else {
                rewriter.add(engine, lease, record).await?;
            }
        }
        for (pack, moved) in
            moves.iter().zip(join_all(moves.iter().map(|pack| move_shares(engine, pool, pack, began))).await)
        {
            lease.report.packs_rewritten += u64::from(lease.report.tolerate(moved)? == Some(true));
            lease.step(pack.facts.share_len.into()).await?;
        }
    }
    rewriter.flush(engine, lease).await
}

/// Moves the shares that lie outside the pool to backends that have none. Returns whether the pack was still there.
async fn move_shares(engine: &Engine, pool: &Pool, pack: &Pack, began: i64) -> Result<bool> {
    let leaving = (0..pack.layout.places.len())
        .filter(|&index| pool.layout.index_of(&pack.layout.places[index].backend).is_none());
    let free = pool.active.iter().filter(|backend| pack.layout.index_of(backend.name()).is_none());
    let moves: Vec<_> = leaving.zip(free.cloned()).collect();
    let mut layout = Layout::clone(&pack.layout);
    for (index, backend) in &moves {
        engine.check_reserve(std::slice::from_ref(backend), pack.facts.share_len.into()).await?;
        let _memory = engine.memory.upkeep.take(repair::weight(pack)).await?;
        let share = match fetch_share(engine, pack, *index).await? {
            Verdict::Intact(share) => share,
            _ => repair::rebuild(engine, pack).await?.swap_remove(*index),
        };
        let failed = |fault| Error::Unavailable(format!("a share cannot be written to `{}`: {fault}", backend.name()));
        backend.put_share(&PackId { seq: began, ..pack.facts.id }.path(&engine.keys), share).await.map_err(failed)?;
        layout.places[*index] = Place { backend: backend.name().into(), moved: Some(began) };
    }
    let (number, seen) = (pack.number(), pack.layout.clone());
    let enter = engine.commit(move |tx| {
        tx.check_floor(began)?;
        if packs::one(tx.db, number)?.is_none_or(|now| now.dead || now.pack.layout != seen) {
            return Ok(false);
        }
        tx.record(Change::MovePack { pack: number, layout: layout.into() }).map(|()| true)
    });
    let moved = enter.await?;
    for (index, _) in moves.iter().filter(|_| moved) {
        if let Some(old) = pool.backend(&pack.layout.places[*index].backend).filter(|old| old.is_up()) {
            // What stays is swept.
            let _ = sweep::delete(engine, old, pack.share_id(*index)).await;
        }
    }
    Ok(moved)
}
