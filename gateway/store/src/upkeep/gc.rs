//! Frees what nothing refers to: runs, then their chunks, then the packs that those leave empty or sparse.
//!
//! Each step is a commit that tests the references itself. A share is deleted only after the journal says that its
//! pack is dead.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, future::join_all, stream};

use super::{Lease, PARALLEL, all_packs, count_packs, rewrite::Rewriter, sweep};
use crate::{
    Millis, Result,
    backend::Pool,
    catalog::{
        Change, Tx, args,
        packs::{self, Record},
    },
    engine::Engine,
    environment::millis,
    journal::snapshot,
    objects::lifecycle,
    pack::{Kind, Pack},
    presence,
};

/// Rows in one commit, which writes wait behind.
const ROWS: usize = 2000;

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    lease.report.expired = lifecycle::run(engine).await?;
    let before = engine.env.now().saturating_sub(millis(engine.upkeep.grace));
    let horizon = horizon(engine).await?;
    while engine.commit(move |tx| delete_runs(tx, horizon, before)).await? {
        lease.step(0).await?;
    }
    let horizon = self::horizon(engine).await?;
    while engine.commit(move |tx| delete_chunks(tx, horizon)).await? {
        lease.step(0).await?;
    }
    delete_empty_packs(engine, lease).await?;
    purge(engine, lease).await?;
    if engine.pool().active.iter().all(|backend| backend.is_up()) {
        compact(engine, lease).await?;
        let worthwhile = snapshot::is_worthwhile(&engine.catalog.state().await?);
        trim_journal(engine, lease, worthwhile).await?;
    }
    lease.report.note_down(engine, "its garbage stays and nothing was compacted");
    sweep::run(engine, lease).await
}

async fn horizon(engine: &Engine) -> Result<i64> {
    presence::horizon(engine, engine.catalog.state().await?.head).await
}

/// Returns whether there were any.
fn delete_runs(tx: &mut Tx, horizon: i64, before: Millis) -> Result<bool> {
    let sql =
        "SELECT id, LENGTH(pieces) FROM runs WHERE refs = 0 AND stamp <= $1 AND died <= $2 ORDER BY stamp LIMIT $3";
    let mut rows = 0;
    for row in tx.db.rows(sql, args![horizon, before, ROWS / 2])? {
        tx.record(Change::DeleteRun(row.array(0)?))?;
        // A piece takes about 24 bytes.
        rows += 1 + row.int(1)? as usize / 24;
        if rows >= ROWS {
            break;
        }
    }
    Ok(rows > 0)
}

fn delete_chunks(tx: &mut Tx, horizon: i64) -> Result<bool> {
    let sql = "SELECT fingerprint FROM chunks WHERE refs = 0 AND stamp <= $1 ORDER BY stamp LIMIT $2";
    let unused = tx.db.rows(sql, args![horizon, ROWS])?.iter().map(|row| row.array(0)).collect::<Result<Vec<_>>>()?;
    if unused.is_empty() { Ok(false) } else { tx.record(Change::DeleteChunks(unused)).map(|()| true) }
}

/// Declares dead those of these packs that no chunk is read from, and counts them.
pub(super) fn bury_empty(tx: &mut Tx, numbers: &[i64]) -> Result<u64> {
    let empty: Vec<_> =
        packs::find(tx.db, numbers)?.into_iter().flatten().filter(|it| it.live == 0 && !it.dead).collect();
    empty.iter().try_for_each(|record| tx.record(Change::DeletePack { pack: record.pack.number() }))?;
    Ok(empty.len() as u64)
}

async fn delete_empty_packs(engine: &Engine, lease: &mut Lease<'_>) -> Result<()> {
    lease.expect(count_packs(engine).await?);
    let (mut packs, mut empty) = (all_packs(engine, 0), Vec::new());
    while let Some(record) = packs.try_next().await? {
        empty.extend((record.live == 0).then(|| record.pack.number()));
        lease.report.packs_checked += 1;
        lease.step(0).await?;
    }
    for numbers in empty.chunks(ROWS / 4).map(<[_]>::to_vec) {
        engine.commit(move |tx| bury_empty(tx, &numbers)).await?;
    }
    Ok(())
}

/// Rewrites packs that are a quarter garbage. So a byte freed costs at most three written.
async fn compact(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    let (pool, now) = (engine.pool(), engine.env.now());
    let (mut packs, mut rewriter) = (all_packs(engine, 0), Rewriter::default());
    while let Some(record) = packs.try_next().await? {
        let Record { pack, live, .. } = &record;
        let min_age = pack.layout.places.iter().filter_map(|at| Some(pool.backend(&at.backend)?.options.min_age)).max();
        let is_old = now.saturating_sub(pack.facts.created).max(0) >= millis(min_age.unwrap_or_default());
        let is_sparse = pack.facts.id.kind == Kind::Data && (1..=i64::from(pack.facts.used) * 3 / 4).contains(live);
        if is_sparse && is_old && pool.spare_shares(&pack.layout, pack.missing)? >= 0 {
            rewriter.add(engine, lease, record).await?;
        }
    }
    rewriter.flush(engine, lease).await
}

/// Writes a snapshot if one is `wanted`, and deletes what the newest snapshot has replaced.
pub(super) async fn trim_journal(engine: &Engine, lease: &mut Lease<'_>, wanted: bool) -> Result<()> {
    if wanted {
        let mut writer = snapshot::Writer::begin(engine).await?;
        while let Some(bytes) = lease.report.tolerate(writer.write_part().await)?.flatten() {
            lease.step(bytes).await?;
        }
    }
    let trimmed = engine.catalog.state().await?.trimmed;
    let is_replaced = move |it: Record| {
        std::future::ready(Ok(snapshot::replaces(trimmed, it.pack.facts.id).then(|| it.pack.number())))
    };
    let replaced: Vec<_> = all_packs(engine, 0).try_filter_map(is_replaced).try_collect().await?;
    for numbers in replaced.chunks(ROWS / 4).map(<[_]>::to_vec) {
        engine
            .catalog
            .write(false, move |tx| numbers.iter().try_for_each(|number| packs::bury(tx.db, *number)))
            .await?;
    }
    purge(engine, lease).await
}

/// Deletes the shares of dead packs. A pack keeps its row until all of them are gone.
pub(super) async fn purge(engine: &Engine, lease: &mut Lease<'_>) -> Result<()> {
    let (pool, mut after) = (&engine.pool(), 0);
    while let page = engine.read(move |db| packs::dead_page(db, after)).await?
        && let Some(last) = page.last()
    {
        after = last.pack.number();
        engine.barrier().await?;
        let delete = |Record { pack, .. }| async move { (delete_shares(engine, pool, &pack).await, pack) };
        let (mut deletions, mut gone) = (stream::iter(page).map(delete).buffer_unordered(PARALLEL).boxed(), Vec::new());
        while let Some((deleted, pack)) = deletions.next().await {
            if lease.report.tolerate(deleted)? == Some(true) {
                lease.report.packs_deleted += 1;
                lease.report.bytes_deleted += u64::from(pack.facts.share_len) * pack.layout.places.len() as u64;
                gone.push(pack.number());
            }
        }
        engine.catalog.write(false, move |tx| gone.iter().try_for_each(|number| packs::forget(tx.db, *number))).await?;
        lease.step(0).await?;
    }
    Ok(())
}

/// Returns whether no share is left at a backend that is in use.
async fn delete_shares(engine: &Engine, pool: &Pool, pack: &Pack) -> Result<bool> {
    let delete = |index: usize| async move {
        match pool.backend(&pack.layout.places[index].backend) {
            Some(backend) if backend.is_up() => {
                sweep::delete(engine, backend, pack.share_id(index)).await.map(|()| true)
            }
            backend => Ok(backend.is_none_or(|backend| backend.options.retired)),
        }
    };
    let deleted = join_all((0..pack.layout.places.len()).map(delete)).await;
    deleted.into_iter().try_fold(true, |all, deleted| Ok(deleted? && all))
}
