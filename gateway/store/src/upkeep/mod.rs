//! The jobs that keep a store whole. Each runs beside writes, and may be cut off or run twice at any point: leases
//! only save work, and what a job changes is checked in the transaction that changes it.

pub(crate) mod compare;
mod crosscheck;
mod gc;
mod lease;
mod lost;
mod rebalance;
mod relocate;
mod repair;
pub(crate) mod report;
mod rewrite;
pub(crate) mod salvage;
mod schedule;
mod scrub;
mod status;
mod sweep;
mod trim;
mod verify;

use std::sync::Arc;

use futures::future::join_all;

pub(crate) use verify::{Suspects, verify};

use self::lease::Lease;
use crate::{
    Error, Job, Report, Result, Store,
    backend::Backend,
    catalog::packs,
    disposal::{Outcome, Quarantine},
    engine::Engine,
    journal,
    survey::Survey,
};

/// Packs that a job works on at once, as far as memory allows. All are awaited before the job does anything else: one
/// that stood still could hold a connection that the job then waits for.
const PARALLEL: usize = 8;
const PROBLEMS: usize = 20;

impl Store {
    /// Runs a job to its end, at full speed. It takes over from a background run, and waits for any other.
    /// `progress` is told steps done and steps in all.
    pub async fn run(&self, job: Job, progress: impl Fn(u64, u64) + Send + Sync) -> Result<Report> {
        self.run_now(job, Quarantine::Keep, &progress).await
    }

    /// Runs gc, and lets it delete all that is in quarantine or set aside. [`Store::salvage`] finds nothing afterwards.
    pub async fn release_quarantine(&self, progress: impl Fn(u64, u64) + Send + Sync) -> Result<Report> {
        self.run_now(Job::Gc, Quarantine::Release, &progress).await
    }

    async fn run_now(&self, job: Job, quarantine: Quarantine, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Report> {
        let engine = &self.engine;
        let run = async { Box::pin(run(engine, Lease::wait_for(engine, job, progress).await?, quarantine)).await };
        engine.env.unless_halted(run).await
    }

    /// From now on, runs each job but rebalance in the background when it is due.
    pub fn start_upkeep(&self) {
        self.engine.env.spawn(schedule::keep_up(self.engine.clone()));
        self.engine.env.spawn(schedule::keep_measuring(self.engine.clone()));
        self.engine.env.spawn(schedule::keep_ballast(self.engine.clone()));
    }
}

async fn run(engine: &Arc<Engine>, mut lease: Lease<'_>, quarantine: Quarantine) -> Result<Report> {
    let work = async {
        if lease.job == Job::Rebalance {
            rebalance::adopt(engine, &mut lease).await?;
        }
        journal::establish(engine, false).await?;
        compare::record_all(engine).await;
        let outcome = match lease.job {
            Job::Scrub => scrub::full(engine, &mut lease).await,
            Job::QuickScrub => scrub::quick(engine, &mut lease).await,
            Job::Repair => repair::run(engine, &mut lease).await,
            Job::Gc => gc::run(engine, &mut lease, quarantine).await,
            Job::Rebalance => rebalance::run(engine, &mut lease).await,
        };
        match outcome {
            // A job that stops at a damaged catalog has run, and found trouble.
            Err(error @ Error::Damaged(_)) => lease.report.problems.insert(0, error.to_string()),
            outcome => outcome?,
        }
        Ok(())
    };
    let outcome = work.await;
    lease.finish(outcome).await
}

/// Finds out which shares a catalog that was just rebuilt can count on. It writes nothing at the backends.
pub(crate) async fn check_recovered(engine: &Arc<Engine>, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Report> {
    let mut lease = Lease::wait_for(engine, Job::QuickScrub, progress).await?;
    compare::record_all(engine).await;
    scrub::check_listings(engine, &mut lease, &engine.pool().up()).await?;
    lost::report(engine, &mut lease).await?;
    Ok(std::mem::take(&mut lease.report))
}

/// Lists these backends. One that fails is left out, and reported.
async fn survey(engine: &Engine, report: &mut Report, backends: &[Arc<Backend>]) -> Result<Vec<Survey>> {
    let surveys = join_all(backends.iter().map(|backend| Survey::of(engine, backend))).await;
    surveys.into_iter().filter_map(|survey| report.tolerate(survey).transpose()).collect()
}

async fn count_packs(engine: &Engine) -> Result<u64> {
    Ok(engine.read(packs::totals).await?.iter().map(|total| total.packs as u64).sum())
}

/// The indices of the bits that are set.
fn bits(mask: u64) -> impl Iterator<Item = usize> {
    (0..64).filter(move |index| mask >> index & 1 == 1)
}

impl Report {
    fn problem(&mut self, problem: impl ToString) {
        let problem = problem.to_string();
        if self.problems.len() < PROBLEMS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }

    fn count(&mut self, outcome: &Outcome) {
        self.packs_deleted += outcome.deleted;
        self.bytes_deleted = self.bytes_deleted.saturating_add(outcome.bytes);
        outcome.error.iter().for_each(|error| self.problem(error));
    }

    /// Notes an error that concerns one pack or backend, and passes on any that ends the job.
    fn tolerate<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error @ (Error::Unavailable(_) | Error::Damaged(_) | Error::Full(_) | Error::Busy(_))) => {
                self.problem(error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// Notes each backend that is down, with what that means to the job.
    fn note_down(&mut self, engine: &Engine, consequence: &str) {
        for backend in &engine.pool().active {
            if let Some(cause) = backend.health().problem() {
                self.problem(format!("backend `{}` is down, so {consequence}: {cause}", backend.name()));
            }
        }
    }
}
