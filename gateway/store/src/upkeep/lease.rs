//! One run of a job: its lease, its progress, its pace and its report.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use crate::{
    Error, Job, Millis, Report, Result,
    catalog::{Db, args, encode},
    disposal::Disposal,
    engine::Engine,
    presence,
};

/// How often progress is saved, and a lease that is taken is asked for again.
pub(super) const POLL: Duration = Duration::from_millis(250);

/// A row of the table of jobs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Record {
    holder: Option<Holder>,
    pub(super) done: u64,
    pub(super) total: u64,
    /// The last pack that an unfinished run was done with.
    pub(super) cursor: i64,
    /// Whether it is to run before its period is over. Only a recovery in format 1 asks for that.
    pub(super) requested: bool,
    pub(super) finished: Option<Millis>,
    /// The first thing that then needed attention.
    pub(super) problem: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Holder {
    process: i64,
    run: i64,
    background: bool,
}

impl Record {
    pub(super) fn load(db: &mut Db, job: Job) -> Result<Self> {
        Ok(db.body("SELECT body FROM jobs WHERE id = $1", args![job as i64])?.unwrap_or_default())
    }

    fn save(&self, db: &mut Db, job: Job) -> Result<()> {
        db.run(
            "INSERT INTO jobs VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET body = $2",
            args![job as i64, &encode(self)],
        )
    }

    pub(super) fn is_running(&self, db: &mut Db, now: Millis) -> Result<bool> {
        self.holder.map_or(Ok(false), |holder| presence::is_alive(db, holder.process, now))
    }
}

pub(super) struct Lease<'a> {
    engine: Arc<Engine>,
    pub(super) job: Job,
    holder: Holder,
    pub(super) report: Report,
    pub(super) disposal: Disposal,
    done: u64,
    total: u64,
    pub(super) cursor: i64,
    progress: &'a (dyn Fn(u64, u64) + Sync),
    saved: Instant,
    /// When the bytes moved so far are paid for.
    paced: Instant,
}

impl<'a> Lease<'a> {
    /// `None` if another run has it and does not give way.
    pub(super) async fn take(
        engine: &Arc<Engine>,
        job: Job,
        background: bool,
        progress: &'a (dyn Fn(u64, u64) + Sync),
    ) -> Result<Option<Self>> {
        let holder = Holder { process: engine.process, run: engine.env.random_id(), background };
        let (report, now) = (Report::default(), Instant::now());
        // Made first, so that it is given back even if the caller goes away during the transaction.
        let mut lease = Self {
            engine: engine.clone(),
            job,
            holder,
            report,
            disposal: Disposal::default(),
            done: 0,
            total: 0,
            cursor: 0,
            progress,
            saved: now,
            paced: now,
        };
        let take = engine.catalog.write(false, move |tx| {
            let record = Record::load(tx.db, job)?;
            if record.is_running(tx.db, tx.env.now())? && (background || record.holder.is_some_and(|it| !it.background))
            {
                return Ok(None);
            }
            let cursor = record.cursor;
            Record { holder: Some(holder), done: 0, total: 0, requested: false, ..record }.save(tx.db, job)?;
            Ok(Some(cursor))
        });
        let Some(cursor) = take.await? else { return Ok(None) };
        lease.cursor = cursor;
        Ok(Some(lease))
    }

    /// Takes the lease from a background run, and waits for any other.
    pub(super) async fn wait_for(
        engine: &Arc<Engine>,
        job: Job,
        progress: &'a (dyn Fn(u64, u64) + Sync),
    ) -> Result<Self> {
        loop {
            match Self::take(engine, job, false, progress).await? {
                Some(lease) => return Ok(lease),
                None => tokio::time::sleep(POLL).await,
            }
        }
    }

    pub(super) fn is_background(&self) -> bool {
        self.holder.background
    }

    /// Announces this many more steps.
    pub(super) fn expect(&mut self, steps: u64) {
        self.total = self.done + steps;
        (self.progress)(self.done, self.total);
    }

    /// Counts a step that moved `bytes`, and keeps a background run to its rate. Fails if the lease is lost.
    pub(super) async fn step(&mut self, bytes: u64) -> Result<()> {
        self.done += 1;
        self.total = self.total.max(self.done);
        (self.progress)(self.done, self.total);
        if self.is_background() && self.engine.upkeep.rate > 0 {
            let owed = Duration::from_secs_f64(bytes as f64 / self.engine.upkeep.rate as f64);
            self.paced = self.paced.max(Instant::now() - POLL) + owed;
            if self.paced > Instant::now() {
                sleep_until(self.paced).await;
            }
        }
        if self.saved.elapsed() >= POLL {
            self.saved = Instant::now();
            self.update(|_| {}).await?;
        }
        Ok(())
    }

    /// Records how the run ended, and gives the lease back.
    pub(super) async fn finish(mut self, outcome: Result<()>) -> Result<Report> {
        let problem = outcome.as_ref().map_or_else(|error| Some(error.to_string()), |()| self.report.first_problem());
        let now = self.engine.env.now();
        let saved =
            self.update(move |record| (record.holder, record.finished, record.problem) = (None, Some(now), problem));
        outcome.and(saved.await).map(|()| std::mem::take(&mut self.report))
    }

    fn update<F>(&self, change: F) -> impl Future<Output = Result<()>> + Send + use<F>
    where
        F: FnOnce(&mut Record) + Send + 'static,
    {
        let (engine, Self { job, holder, done, total, cursor, .. }) = (self.engine.clone(), self);
        let (job, holder, done, total, cursor) = (*job, *holder, *done, *total, *cursor);
        let update = move |tx: &mut crate::catalog::Tx| {
            let mut record = Record { done, total, cursor, ..Record::load(tx.db, job)? };
            if record.holder != Some(holder) {
                return Err(Error::Busy("another run of this job has taken over".into()));
            }
            change(&mut record);
            record.save(tx.db, job)
        };
        async move { engine.catalog.write(false, update).await }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if tokio::runtime::Handle::try_current().is_ok() {
            let release = self.update(|record| record.holder = None);
            self.engine.env.spawn(async { drop(release.await) });
        }
    }
}

impl Report {
    fn first_problem(&self) -> Option<String> {
        let lost = (!self.lost.is_empty()).then(|| format!("objects beyond repair: {}", self.lost.len()));
        let bad = self
            .bad_shares
            .iter()
            .next()
            .map(|(name, count)| format!("missing or damaged shares at `{name}`: {count}"));
        lost.or(self.problems.first().cloned()).or(bad)
    }
}
