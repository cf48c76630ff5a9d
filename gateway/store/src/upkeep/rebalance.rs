//! Brings every pack to the configured backends and code. A pack whose code stays has single shares moved; any
//! other is coded anew. What is done shows in the catalog, so a run that is cut off need only be started again.

use std::{sync::Arc, time::Duration};

use futures::{TryStreamExt, future::join_all};
use tokio::time::{Instant, sleep};

use super::{
    Lease, PARALLEL, compare, crosscheck, gc, lease::POLL, relocate::Relocation, repair, rewrite::Rewriter, scrub,
    sweep, trim,
};
use crate::{
    Error, Result,
    backend::{Backend, Marker, Pool},
    catalog::{args, packs},
    disposal::{Disposal, Quarantine, Verdict, fetch_share},
    engine::Engine,
    journal::quoted,
    pack::{Kind, Pack},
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
        if backend.read_marker().await != Ok(Marker::Absent) {
            continue;
        }
        let name = backend.name();
        if let Some(mount) = unmounted_disk(engine, backend).await? {
            lease.report.problem(format!(
                "`{name}` lay on a disk at {mount}, where none is mounted now. Mount it or its successor there, or \
                 give the backend another `url`"
            ));
            continue;
        }
        match backend.holds_ours().await {
            Ok(None | Some(true)) => {
                drop(backend.write_marker(engine.env.random()).await.inspect_err(|fault| lease.report.problem(fault)))
            }
            Ok(Some(false)) => lease.report.problem(format!("`{name}` holds shares of another store")),
            Err(fault) => lease.report.problem(format!("`{name}`: {fault}")),
        }
    }
    Ok(())
}

/// The mount point that a folder used to lie under, if nothing is mounted there now.
async fn unmounted_disk(engine: &Engine, backend: &Backend) -> Result<Option<String>> {
    let then = engine.catalog.state().await?.backend(backend.name()).mount.take();
    let Some(((old_path, old_mount), (path, mount))) = then.zip(compare::mount_of(engine, backend).await?) else {
        return Ok(None);
    };
    Ok((old_path == path && mount.len() < old_mount.len()).then_some(old_mount))
}

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    let pool = engine.pool();
    if !pool.is_whole() {
        lease.report.note_down(engine, "nothing was moved");
        return Ok(());
    }
    agree(engine, &pool).await?;
    crosscheck::after_migration(engine, lease).await?;
    lease.disposal = Disposal::begin(engine).await?.0;
    scrub::check_unverified(engine, lease).await?;
    // The journal goes first: it is what a recovery with the new configuration needs before all else.
    trim_journal(engine, lease).await?;
    // Packs that were on their way meanwhile are left for a further pass.
    for _ in 0..3 {
        let (before, left) = (lease.report.problems.len(), astray(engine, &pool).await?);
        if left == 0 {
            break;
        }
        lease.expect(left);
        pass(engine, &pool, lease).await?;
        if astray(engine, &pool).await? > 0 {
            trim_journal(engine, lease).await?;
        }
        if lease.report.problems.len() > before {
            break;
        }
    }
    scrub::check_listings(engine, lease, &pool.up()).await?;
    repair::run(engine, lease).await?;
    gc::purge(engine, lease).await?;
    sweep::run(engine, lease, Quarantine::Keep).await?;
    engine.restore_ballast(true).await?;
    let retired: Vec<_> =
        pool.backends.iter().filter(|backend| backend.options.retired).map(|it| it.name().to_owned()).collect();
    if !retired.is_empty() && !engine.catalog.state().await?.set_aside.is_empty() {
        lease.report.problem(format!(
            "a history is set aside, and was not moved: keep {} until `strew salvage --apply` and this have run again",
            quoted(&retired)
        ));
    }
    if let left @ 1.. = astray(engine, &pool).await? {
        lease.report.problem(format!("packs that are not where they should be yet: {left}; run this again"));
    }
    Ok(())
}

async fn trim_journal(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    trim::write_snapshot(engine, lease).await?;
    trim::bury_replaced(engine).await?;
    gc::purge(engine, lease).await.map(drop)
}

/// Waits until every process has the same pool. One that had not would not find the shares that move.
async fn agree(engine: &Engine, pool: &Pool) -> Result<()> {
    let (id, process, start) = (pool.id, engine.process, Instant::now());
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
    let (mut pages, mut rewriter) = (packs::stream(&engine.catalog, 0).try_chunks(PARALLEL), Rewriter::default());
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
    let mut relocation = Relocation::new(pack, began);
    for (index, backend) in moves {
        let _memory = engine.memory.upkeep.take(repair::weight(pack)).await?;
        let share = match fetch_share(engine, pack, index).await? {
            Verdict::Intact(share) => share,
            _ => repair::rebuild(engine, pack).await?.shares?.swap_remove(index),
        };
        relocation.put(engine, index, &backend, share).await?;
    }
    relocation.commit(engine).await
}
