//! Starts background jobs when they are due.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::{Upkeep, jobs, lease::Lease, spares, sweep};
use crate::{
    Job, Millis, Result,
    backend::Health,
    catalog::{State, jobs::JobRecord, packs},
    disposal::Quarantine,
    environment::Task,
    time::millis,
};

const TICK: Duration = Duration::from_secs(1);
/// A job that is started before its period is over still waits this long after its last run.
const MIN_PAUSE: Millis = 60_000;
/// A journal of this many entries is trimmed without waiting for gc's period.
const LONG_JOURNAL: i64 = 20_000;

/// Decides when repair runs: at once when the number of things that it could mend changes, and with
/// a doubling pause while that number stays the same.
struct RepairBackoff {
    last_mendable: u64,
    next_run: Instant,
    pause: Duration,
}

/// Starts the tasks, which end with the store.
pub(crate) fn start(upkeep: &Arc<Upkeep>) {
    upkeep.env.spawn(keep_running_jobs(upkeep.clone()));
    upkeep.env.spawn(keep_measuring(upkeep.clone()));
    upkeep.env.spawn(keep_ballast(upkeep.clone()));
}

async fn keep_running_jobs(upkeep: Arc<Upkeep>) {
    let mut running = BTreeMap::<Job, Task<()>>::new();
    let mut repair_backoff = RepairBackoff {
        last_mendable: 0,
        next_run: Instant::now(),
        pause: TICK,
    };
    loop {
        sleep(TICK).await;
        running.retain(|_, task| !task.is_finished());
        for job in [Job::Repair, Job::Gc, Job::QuickScrub, Job::Scrub] {
            if running.contains_key(&job) || upkeep.journal.fence.may_write().is_err() {
                continue;
            }
            let due = if job == Job::Repair {
                repair_backoff.is_due(&upkeep).await
            } else {
                is_due(&upkeep, job).await
            };
            if due == Ok(true) {
                running.insert(job, upkeep.env.start(run(upkeep.clone(), job)));
            }
        }
    }
}

async fn run(upkeep: Arc<Upkeep>, job: Job) -> Result<()> {
    let Some(lease) = Lease::take(&upkeep, job, true, &|_, _| {}).await? else {
        return Ok(());
    };
    match jobs::run(&upkeep, lease, Quarantine::Keep).await {
        Ok(report) if report.is_clean() => {
            tracing::info!(
                ?job,
                report.packs_rewritten,
                report.packs_deleted,
                "upkeep is done"
            )
        }
        Ok(report) => {
            tracing::warn!(
                ?job,
                ?report.bad_shares,
                lost = report.lost.len(),
                ?report.problems,
                "upkeep found trouble"
            )
        }
        Err(error) => tracing::warn!(?job, %error, "upkeep stopped"),
    }
    Ok(())
}

async fn is_due(upkeep: &Upkeep, job: Job) -> Result<bool> {
    let period = match job {
        Job::Gc => upkeep.options.gc_period,
        Job::QuickScrub => upkeep.options.quick_scrub_period,
        _ => upkeep.options.scrub_period,
    };
    let (record, state) = upkeep
        .journal
        .lookup(move |db| Ok((JobRecord::load(db, job)?, State::load(db, false)?)))
        .await?;
    let has_passed = |since: Millis, time| (upkeep.env.now() - since).abs() >= time;
    let gc_would_help = || {
        state.snapshot_due
            || state.flushed - state.trimmed > LONG_JOURNAL.max(state.objects / 8)
            || upkeep.space.refused.swap(false, SeqCst)
    };
    let early = record
        .finished
        .is_none_or(|finished| has_passed(finished, MIN_PAUSE))
        && (record.requested || record.cursor != 0 || (job == Job::Gc && gc_would_help()));
    Ok(!period.is_zero()
        && (early || has_passed(record.finished.unwrap_or(state.created), millis(period))))
}

impl RepairBackoff {
    async fn is_due(&mut self, upkeep: &Upkeep) -> Result<bool> {
        let pool = upkeep.pool();
        let mut mendable = pool
            .backends
            .iter()
            .filter(|backend| matches!(backend.health(), Health::Unmarked(_)))
            .count() as u64;
        let state = upkeep.catalog.state().await?;
        mendable += pool
            .up()
            .iter()
            .filter(|backend| state.is_unverified(backend.name()))
            .count() as u64;
        for group in upkeep.journal.query(packs::incomplete).await? {
            let shares = group
                .missing
                .iter()
                .filter(|&index| pool.is_up(&group.layout.places[index].backend));
            mendable += group.packs * shares.count() as u64;
        }
        let overdue = spares::overdue(upkeep).await?;
        if !overdue.is_empty() {
            for total in upkeep.journal.query(packs::totals).await? {
                let mut places = total.layout.places.iter();
                if places.any(|it| overdue.contains(&it.backend) && !pool.is_up(&it.backend)) {
                    mendable += total.packs as u64;
                }
            }
            mendable += 1;
        }
        if self.last_mendable != mendable {
            self.last_mendable = mendable;
            self.next_run = Instant::now();
            self.pause = TICK;
            // Nothing is left to mend. If the last run recorded a problem, one more run clears it.
            if mendable == 0 {
                return Ok(upkeep
                    .journal
                    .lookup(|db| JobRecord::load(db, Job::Repair))
                    .await?
                    .problem
                    .is_some());
            }
        }
        let due = mendable > 0 && Instant::now() >= self.next_run;
        if due {
            self.pause = (self.pause * 2).min(Duration::from_hours(6));
            self.next_run = Instant::now() + self.pause;
        }
        Ok(due)
    }
}

/// The task that measures the usage of backends with a quota, which the admission of writes relies
/// on.
async fn keep_measuring(upkeep: Arc<Upkeep>) {
    while !upkeep.options.usage_period.is_zero() {
        let usage = upkeep
            .catalog
            .state()
            .await
            .map(|state| state.usage)
            .unwrap_or_default();
        for backend in upkeep
            .pool()
            .up()
            .iter()
            .filter(|backend| backend.options.quota.is_some())
        {
            let age = usage.get(backend.name()).map_or(Millis::MAX, |usage| {
                (upkeep.env.now() - usage.measured).abs()
            });
            if age >= millis(upkeep.options.usage_period)
                && let Err(error) = sweep::measure(&upkeep, backend).await
            {
                tracing::warn!(backend = backend.name(), %error, "its usage could not be measured");
                sleep(30 * TICK).await;
            }
        }
        sleep(TICK).await;
    }
}

/// The task that gives ballast to backends that never had any, and restores ballast that was given
/// up once there is space.
async fn keep_ballast(upkeep: Arc<Upkeep>) {
    loop {
        let is_serving = upkeep.journal.fence.may_write().is_ok();
        if is_serving && let Err(error) = upkeep.space.restore_ballast(false).await {
            tracing::debug!(%error, "the ballast could not be checked");
        }
        sleep(if is_serving { 60 * TICK } else { TICK }).await;
    }
}
