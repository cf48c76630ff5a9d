//! The jobs that keep a store whole. Each runs beside writes, and may be cut off or run twice at any point: leases
//! only save work, and what a job changes is checked in the transaction that changes it.

mod gc;
mod lease;
mod lost;
mod rebalance;
mod repair;
pub(crate) mod report;
mod rewrite;
mod schedule;
mod scrub;
mod status;
mod survey;
mod sweep;
mod verify;

use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};

pub(crate) use lease::request;
pub(crate) use verify::{Suspects, verify};

use self::lease::Lease;
use crate::{
    Error, Job, Report, Result, Store,
    catalog::packs::{self, Record},
    engine::Engine,
    journal,
};

/// Packs that a job works on at once, as far as memory allows. All are awaited before the job does anything else: one
/// that stood still could hold a connection that the job then waits for.
const PARALLEL: usize = 8;
const PROBLEMS: usize = 20;

impl Store {
    /// Runs a job to its end, at full speed. It takes over from a background run, and waits for any other.
    /// `progress` is told steps done and steps in all.
    pub async fn run(&self, job: Job, progress: impl Fn(u64, u64) + Send + Sync) -> Result<Report> {
        let run = async {
            loop {
                match Lease::take(&self.engine, job, false, &progress).await? {
                    Some(lease) => return Box::pin(run(&self.engine, lease)).await,
                    None => tokio::time::sleep(lease::POLL).await,
                }
            }
        };
        self.engine.env.unless_halted(run).await
    }

    /// From now on, runs each job but rebalance in the background when it is due.
    pub fn start_upkeep(&self) {
        self.engine.env.spawn(schedule::keep_up(self.engine.clone()));
        self.engine.env.spawn(schedule::keep_measuring(self.engine.clone()));
    }
}

async fn run(engine: &Arc<Engine>, mut lease: Lease<'_>) -> Result<Report> {
    let work = async {
        if lease.job == Job::Rebalance {
            rebalance::adopt(engine, &mut lease).await?;
        }
        journal::establish(engine, false).await?;
        match lease.job {
            Job::Scrub => scrub::full(engine, &mut lease).await,
            Job::QuickScrub => scrub::quick(engine, &mut lease).await,
            Job::Repair => repair::run(engine, &mut lease).await,
            Job::Gc => gc::run(engine, &mut lease).await,
            Job::Rebalance => rebalance::run(engine, &mut lease).await,
        }
    };
    let outcome = work.await;
    lease.finish(outcome).await
}

/// Every pack that is not dead and has a number above `after`, in order.
fn all_packs(engine: &Engine, after: i64) -> impl Stream<Item = Result<Record>> + Send + Unpin + use<'_> {
    let page = move |after| async move {
        let page = engine.read(move |db| packs::page(db, after)).await?;
        let last = page.last().map(|record| record.pack.number());
        Ok::<_, Error>(last.map(|last| (stream::iter(page).map(Ok), last)))
    };
    stream::try_unfold(after, page).try_flatten().boxed()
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
