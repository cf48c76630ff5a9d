//! Frees what nothing refers to: runs, then their chunks, then the packs that those leave empty or sparse.
//!
//! Each step is a commit that tests the references itself. All that only declares packs dead; `disposal` deletes them.

use std::sync::Arc;

use futures::TryStreamExt;

use super::{
    Upkeep, compact::Rewriter, crosscheck, lease::Lease, purge::purge, rewrite::mark_empty_packs_dead, scrub, sweep,
    trim,
};
use crate::{
    Millis, Result,
    catalog::{
        Change, Tx, chunks,
        packs::{self, PackRow},
        runs,
    },
    disposal::Quarantine,
    journal::{
        aside::{self, CatalogPosition},
        snapshot,
    },
    name::Kind,
    objects::lifecycle,
    time::millis,
};

/// Rows in one commit, which writes wait behind.
const ROWS: usize = 2000;

/// A clock that is off by less than this delays expiry too little to mention.
const NOTABLE_LEAD: Millis = 86_400_000;

pub(super) async fn run(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>, quarantine: Quarantine) -> Result<()> {
    let grace = millis(upkeep.options.grace);
    // Runs that can free nothing must not use up the ballast that a later one needs.
    let may_use_ballast =
        !lease.is_background() || upkeep.catalog.write(false, move |tx| has_garbage(tx, grace)).await?;
    let _collecting = may_use_ballast.then(|| upkeep.space.collecting());
    let quarantine = begin(upkeep, lease, quarantine).await?;
    scrub::check_unverified(upkeep, lease).await?;

    lease.report.expired = lifecycle::run(&upkeep.journal, &upkeep.catalog.state().await?, &upkeep.env).await?;
    let horizon = horizon(upkeep).await?;
    while upkeep.journal.commit(move |tx| delete_runs(tx, horizon, grace)).await? {
        lease.step(0).await?;
    }
    let horizon = self::horizon(upkeep).await?;
    while upkeep.journal.commit(move |tx| delete_chunks(tx, horizon)).await? {
        lease.step(0).await?;
    }
    delete_empty_packs(upkeep, lease).await?;
    let mut waiting = purge(upkeep, lease).await?;
    if upkeep.pool().is_whole() {
        compact(upkeep, lease).await?;
        if snapshot::is_worthwhile(&upkeep.catalog.state().await?) {
            trim::write_snapshot(upkeep, lease).await?;
        }
        trim::mark_replaced_dead(upkeep).await?;
        waiting = purge(upkeep, lease).await?;
    }
    lease.report_down("its garbage stays and nothing was compacted");
    sweep::run(upkeep, lease, quarantine).await?;
    upkeep.space.restore_ballast(true).await?;
    explain_what_stays(upkeep, lease, waiting).await
}

/// Makes sure of the catalog, of what is set aside and of the time. Returns what may be done with the quarantine.
async fn begin(upkeep: &Upkeep, lease: &mut Lease<'_>, quarantine: Quarantine) -> Result<Quarantine> {
    crosscheck::after_migration(upkeep, lease).await?;
    let before = upkeep.catalog.state().await?;
    let is_time_disputed = before.clock.read(&upkeep.env).lead() != 0 && !upkeep.pool().is_local();
    if is_time_disputed {
        // The listing then shows when the providers think that this was.
        upkeep.journal.commit_empty_entry().await?;
    }
    let history = lease.disposal.begin().await?;
    if let Some(time) = history.providers_time().filter(|_| is_time_disputed) {
        let env = upkeep.env.clone();
        upkeep.catalog.set(move |state| state.clock.confirm(&env, time)).await?;
    }
    if quarantine == Quarantine::Release {
        let position = upkeep.journal.query(CatalogPosition::load).await?;
        if position.state.set_aside.exceeds(&before.set_aside) {
            lease.report.problem("more has been set aside just now, so nothing was released: see `strew salvage`");
            return Ok(Quarantine::Keep);
        }
        aside::settle(&upkeep.journal, &history, &position).await?;
    }
    Ok(quarantine)
}

async fn explain_what_stays(upkeep: &Upkeep, lease: &mut Lease<'_>, waiting: u64) -> Result<()> {
    let state = upkeep.catalog.state().await?;
    let notes = &mut lease.report.notes;
    if waiting > 0 {
        notes.push(format!(
            "packs that stay until what replaces them has all its shares: {waiting}; `strew repair` sees to that"
        ));
    }
    if !state.set_aside.is_empty() {
        notes.push("a history is set aside, so nothing that it may need is deleted, and lifecycle rules wait: see `strew salvage`".into());
    }
    if let bytes @ 1.. = state.quarantined_bytes() {
        notes.push(format!("bytes in quarantine: {bytes}; `strew gc --release-quarantine` deletes them"));
    }
    if let lead @ NOTABLE_LEAD.. = state.clock.read(&upkeep.env).lead() {
        notes.push(format!(
            "the clock has jumped ahead by {} hours. Nothing expires because of that until it is confirmed",
            lead / 3_600_000
        ));
    }
    Ok(())
}

async fn horizon(upkeep: &Upkeep) -> Result<i64> {
    upkeep.presence.horizon(upkeep.catalog.state().await?.head).await
}

/// The grace of what died up to this time is over.
fn end_of_grace(tx: &Tx, grace: Millis) -> Millis {
    if grace == 0 { Millis::MAX } else { tx.expiry.saturating_sub(grace) }
}

fn has_garbage(tx: &mut Tx, grace: Millis) -> Result<bool> {
    let before = end_of_grace(tx, grace);
    runs::any_garbage(tx.db, before)
}

/// Returns whether there were any.
fn delete_runs(tx: &mut Tx, horizon: i64, grace: Millis) -> Result<bool> {
    // What died while the clock was ahead would otherwise stay until that time comes.
    runs::redate_future_deaths(tx.db, tx.now)?;
    let before = end_of_grace(tx, grace);
    let mut rows = 0;
    for run in runs::unused(tx.db, horizon, before, ROWS / 2)? {
        tx.record(Change::DeleteRun(run.id))?;
        rows += 1 + run.pieces;
        if rows >= ROWS {
            break;
        }
    }
    Ok(rows > 0)
}

fn delete_chunks(tx: &mut Tx, horizon: i64) -> Result<bool> {
    let unused = chunks::unused(tx.db, horizon, ROWS)?;
    if unused.is_empty() { Ok(false) } else { tx.record(Change::DeleteChunks(unused)).map(|()| true) }
}

async fn delete_empty_packs(upkeep: &Upkeep, lease: &mut Lease<'_>) -> Result<()> {
    lease.expect(upkeep.count_packs().await?);
    let mut packs = packs::stream(&upkeep.catalog, 0);
    let mut empty = Vec::new();
    while let Some(record) = packs.try_next().await? {
        empty.extend((record.live == 0).then(|| record.pack.number()));
        lease.report.packs_checked += 1;
        lease.step(0).await?;
    }
    for numbers in empty.chunks(ROWS / 4).map(<[_]>::to_vec) {
        upkeep.journal.commit(move |tx| mark_empty_packs_dead(tx, &numbers)).await?;
    }
    Ok(())
}

/// Rewrites packs that are a quarter garbage. So a byte freed costs at most three written.
async fn compact(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    let pool = upkeep.pool();
    let state = upkeep.catalog.state().await?;
    let now = state.clock.read(&upkeep.env).earliest();
    let mut packs = packs::stream(&upkeep.catalog, 0);
    let mut rewriter = Rewriter::default();
    while let Some(record) = packs.try_next().await? {
        let PackRow { pack, live, .. } = &record;
        let min_age = pack.layout.places.iter().filter_map(|at| Some(pool.backend(&at.backend)?.options.min_age)).max();
        let is_old = now.saturating_sub(pack.info.created).max(0) >= millis(min_age.unwrap_or_default());
        let is_sparse = pack.info.id.kind == Kind::Data && (1..=i64::from(pack.info.used) * 3 / 4).contains(live);
        if is_sparse
            && is_old
            && !state.set_aside.keeps(pack.info.id)
            && pool.spare_shares(&pack.layout, pack.missing)? >= 0
        {
            rewriter.add(upkeep, lease, record).await?;
        }
    }
    rewriter.flush(upkeep, lease).await
}
