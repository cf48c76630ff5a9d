//! Frees what nothing refers to: runs, then their chunks, then the packs that those leave empty or sparse.
//!
//! Each step is a commit that tests the references itself. All that only declares packs dead; `disposal` deletes them.

use std::sync::Arc;

use futures::TryStreamExt;

use super::{Lease, count_packs, crosscheck, repair, rewrite::Rewriter, scrub, sweep, trim};
use crate::{
    Millis, Result,
    catalog::{
        Change, Tx, args,
        packs::{self, Record},
    },
    disposal::{Disposal, Quarantine},
    engine::Engine,
    environment::millis,
    journal::{
        aside::{self, Position},
        snapshot,
    },
    objects::lifecycle,
    pack::Kind,
    presence,
};

/// Rows in one commit, which writes wait behind.
const ROWS: usize = 2000;

/// A clock that is off by less than this delays expiry too little to mention.
const NOTABLE_LEAD: Millis = 86_400_000;

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>, quarantine: Quarantine) -> Result<()> {
    let grace = millis(engine.upkeep.grace);
    // Runs that can free nothing must not use up the ballast that a later one needs.
    let may_use_ballast =
        !lease.is_background() || engine.catalog.write(false, move |tx| has_garbage(tx, grace)).await?;
    let _collecting = may_use_ballast.then(|| engine.space.collecting());
    let quarantine = begin(engine, lease, quarantine).await?;
    scrub::check_unverified(engine, lease).await?;

    lease.report.expired = lifecycle::run(engine).await?;
    let horizon = horizon(engine).await?;
    while engine.commit(move |tx| delete_runs(tx, horizon, grace)).await? {
        lease.step(0).await?;
    }
    let horizon = self::horizon(engine).await?;
    while engine.commit(move |tx| delete_chunks(tx, horizon)).await? {
        lease.step(0).await?;
    }
    delete_empty_packs(engine, lease).await?;
    let mut waiting = purge(engine, lease).await?;
    if engine.pool().is_whole() {
        compact(engine, lease).await?;
        if snapshot::is_worthwhile(&engine.catalog.state().await?) {
            trim::write_snapshot(engine, lease).await?;
        }
        trim::bury_replaced(engine).await?;
        waiting = purge(engine, lease).await?;
    }
    lease.report.note_down(engine, "its garbage stays and nothing was compacted");
    sweep::run(engine, lease, quarantine).await?;
    engine.restore_ballast(true).await?;
    explain_what_stays(engine, lease, waiting).await
}

/// Makes sure of the catalog, of what is set aside and of the time. Returns what may be done with the quarantine.
async fn begin(engine: &Engine, lease: &mut Lease<'_>, quarantine: Quarantine) -> Result<Quarantine> {
    crosscheck::after_migration(engine, lease).await?;
    let before = engine.catalog.state().await?;
    let is_time_disputed = before.clock.read(&engine.env).lead() != 0 && !engine.pool().is_local();
    if is_time_disputed {
        // The listing then shows when the providers think that this was.
        engine.mark().await?;
    }
    let (disposal, history) = Disposal::begin(engine).await?;
    lease.disposal = disposal;
    if let Some(time) = history.providers_time().filter(|_| is_time_disputed) {
        let env = engine.env.clone();
        engine.catalog.set(move |state| state.clock.confirm(&env, time)).await?;
    }
    if quarantine == Quarantine::Release {
        let position = engine.read(Position::load).await?;
        if position.state.set_aside.exceeds(&before.set_aside) {
            lease.report.problem("more has been set aside just now, so nothing was released: see `strew salvage`");
            return Ok(Quarantine::Keep);
        }
        aside::settle(engine, &history, &position).await?;
    }
    Ok(quarantine)
}

/// Deletes dead packs, and returns how many have to wait.
pub(super) async fn purge(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<u64> {
    let mut outcome = lease.disposal.purge(engine).await?;
    lease.report.count(&outcome);
    // A backend that is full takes no entry until something is deleted there, and nothing is until it has the entry.
    let mut has_mended = false;
    for number in std::mem::take(&mut outcome.weak_entries) {
        has_mended |= lease.report.tolerate(repair::mend_with_ballast(engine, number).await)? == Some(true);
    }
    if has_mended {
        outcome = lease.disposal.purge(engine).await?;
        lease.report.count(&outcome);
    }
    lease.step(0).await.map(|()| outcome.waiting)
}

async fn explain_what_stays(engine: &Engine, lease: &mut Lease<'_>, waiting: u64) -> Result<()> {
    let state = engine.catalog.state().await?;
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
    if let lead @ NOTABLE_LEAD.. = state.clock.read(&engine.env).lead() {
        notes.push(format!(
            "the clock has jumped ahead by {} hours. Nothing expires because of that until it is confirmed",
            lead / 3_600_000
        ));
    }
    Ok(())
}

async fn horizon(engine: &Engine) -> Result<i64> {
    presence::horizon(engine, engine.catalog.state().await?.head).await
}

/// The grace of what died up to this time is over.
fn end_of_grace(tx: &Tx, grace: Millis) -> Millis {
    if grace == 0 { Millis::MAX } else { tx.expiry.saturating_sub(grace) }
}

fn has_garbage(tx: &mut Tx, grace: Millis) -> Result<bool> {
    let sql = "SELECT 1 FROM runs WHERE refs = 0 AND died <= $1 UNION ALL SELECT 1 FROM chunks WHERE refs = 0
               UNION ALL SELECT 1 FROM packs WHERE dead = 1 OR live = 0 LIMIT 1";
    let before = end_of_grace(tx, grace);
    Ok(tx.db.row(sql, args![before])?.is_some())
}

/// Returns whether there were any.
fn delete_runs(tx: &mut Tx, horizon: i64, grace: Millis) -> Result<bool> {
    // What died while the clock was ahead would otherwise stay until that time comes.
    tx.db.run("UPDATE runs SET died = $1 WHERE refs = 0 AND died > $1", args![tx.now])?;
    let before = end_of_grace(tx, grace);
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
    let (mut packs, mut empty) = (packs::stream(&engine.catalog, 0), Vec::new());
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
    let pool = engine.pool();
    let state = engine.catalog.state().await?;
    let now = state.clock.read(&engine.env).earliest();
    let (mut packs, mut rewriter) = (packs::stream(&engine.catalog, 0), Rewriter::default());
    while let Some(record) = packs.try_next().await? {
        let Record { pack, live, .. } = &record;
        let min_age = pack.layout.places.iter().filter_map(|at| Some(pool.backend(&at.backend)?.options.min_age)).max();
        let is_old = now.saturating_sub(pack.facts.created).max(0) >= millis(min_age.unwrap_or_default());
        let is_sparse = pack.facts.id.kind == Kind::Data && (1..=i64::from(pack.facts.used) * 3 / 4).contains(live);
        if is_sparse
            && is_old
            && !state.set_aside.keeps(pack.facts.id)
            && pool.spare_shares(&pack.layout, pack.missing)? >= 0
        {
            rewriter.add(engine, lease, record).await?;
        }
    }
    rewriter.flush(engine, lease).await
}
