//! Starts background jobs when they are due.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::{Lease, lease::Record, sweep};
use crate::{
    Job, Millis, Result,
    backend::Health,
    catalog::{State, packs},
    disposal::Quarantine,
    engine::Engine,
    environment::{Task, millis},
};

const TICK: Duration = Duration::from_secs(1);
/// The least pause between two runs that come before their period is over.
const PAUSE: Millis = 60_000;
/// A journal of this many entries is trimmed without waiting for gc's period.
const LONG_JOURNAL: i64 = 20_000;

/// Repair runs when there is more that it could mend than it left last time, and otherwise ever more rarely.
struct Repairs {
    left: u64,
    retry: Instant,
    pause: Duration,
}

pub(super) async fn keep_up(engine: Arc<Engine>) {
    let mut running = BTreeMap::<Job, Task<()>>::new();
    let mut repairs = Repairs { left: 0, retry: Instant::now(), pause: TICK };
    loop {
        sleep(TICK).await;
        running.retain(|_, task| !task.is_finished());
        for job in [Job::Repair, Job::Gc, Job::QuickScrub, Job::Scrub] {
            if running.contains_key(&job) || engine.fence.may_write().is_err() {
                continue;
            }
            let due = if job == Job::Repair { repairs.are_due(&engine).await } else { is_due(&engine, job).await };
            if due == Ok(true) {
                running.insert(job, engine.env.start(run(engine.clone(), job)));
            }
        }
    }
}

async fn run(engine: Arc<Engine>, job: Job) -> Result<()> {
    let Some(lease) = Lease::take(&engine, job, true, &|_, _| {}).await? else { return Ok(()) };
    match super::run(&engine, lease, Quarantine::Keep).await {
        Ok(report) if report.is_clean() => {
            tracing::info!(?job, report.packs_rewritten, report.packs_deleted, "upkeep is done")
        }
        Ok(report) => {
            tracing::warn!(?job, ?report.bad_shares, lost = report.lost.len(), ?report.problems, "upkeep found trouble")
        }
        Err(error) => tracing::warn!(?job, %error, "upkeep stopped"),
    }
    Ok(())
}

async fn is_due(engine: &Engine, job: Job) -> Result<bool> {
    let period = match job {
        Job::Gc => engine.upkeep.gc_period,
        Job::QuickScrub => engine.upkeep.quick_scrub_period,
        _ => engine.upkeep.scrub_period,
    };
    let (record, state) = engine.peek(move |db| Ok((Record::load(db, job)?, State::load(db, false)?))).await?;
    let rested = |since: Millis, time| (engine.env.now() - since).abs() >= time;
    let gc_would_help = || {
        state.snapshot_due
            || state.flushed - state.trimmed > LONG_JOURNAL.max(state.objects / 8)
            || engine.space.refused.swap(false, SeqCst)
    };
    let early = record.finished.is_none_or(|finished| rested(finished, PAUSE))
        && (record.requested || record.cursor != 0 || (job == Job::Gc && gc_would_help()));
    Ok(!period.is_zero() && (early || rested(record.finished.unwrap_or(state.created), millis(period))))
}

impl Repairs {
    async fn are_due(&mut self, engine: &Engine) -> Result<bool> {
        let pool = engine.pool();
        let mut mendable = pool.backends.iter().filter(|it| matches!(it.health(), Health::Unmarked(_))).count() as u64;
        let state = engine.catalog.state().await?;
        mendable += pool.up().iter().filter(|backend| state.is_unverified(backend.name())).count() as u64;
        for group in engine.read(packs::incomplete).await? {
            let shares = super::bits(group.missing).filter(|&index| pool.is_up(&group.layout.places[index].backend));
            mendable += group.packs * shares.count() as u64;
        }
        if std::mem::replace(&mut self.left, mendable) != mendable {
            (self.retry, self.pause) = (Instant::now(), TICK);
            // The trouble went away by other means. One more run takes back the complaint of the last.
            if mendable == 0 {
                return Ok(engine.peek(|db| Record::load(db, Job::Repair)).await?.problem.is_some());
            }
        }
        let due = mendable > 0 && Instant::now() >= self.retry;
        if due {
            self.pause = (self.pause * 2).min(Duration::from_hours(6));
            self.retry = Instant::now() + self.pause;
        }
        Ok(due)
    }
}

/// Keeps the figures fresh that admission needs for backends with a quota.
pub(super) async fn keep_measuring(engine: Arc<Engine>) {
    while !engine.upkeep.usage_period.is_zero() {
        let usage = engine.catalog.state().await.map(|state| state.usage).unwrap_or_default();
        for backend in engine.pool().up().iter().filter(|backend| backend.options.quota.is_some()) {
            let age = usage.get(backend.name()).map_or(Millis::MAX, |usage| (engine.env.now() - usage.measured).abs());
            if age >= millis(engine.upkeep.usage_period)
                && let Err(error) = sweep::measure(&engine, backend).await
            {
                tracing::warn!(backend = backend.name(), %error, "its usage could not be measured");
                sleep(30 * TICK).await;
            }
        }
        sleep(TICK).await;
    }
}

/// Gives ballast to backends that never had any, and puts back what was given up once there is room.
pub(super) async fn keep_ballast(engine: Arc<Engine>) {
    loop {
        let is_serving = engine.fence.may_write().is_ok();
        if is_serving && let Err(error) = engine.restore_ballast(false).await {
            tracing::debug!(%error, "the ballast could not be checked");
        }
        sleep(if is_serving { 60 * TICK } else { TICK }).await;
    }
}
