//! One run of a job: its lease, its progress, its pace and its report.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep_until};

use super::Upkeep;
use crate::{
    Error, Job, Report, Result,
    catalog::{
        Tx,
        jobs::{Holder, JobRecord},
    },
    disposal::{Disposal, Outcome},
    shares::Findings,
};

/// How often progress is saved, and a lease that is taken is asked for again.
pub(super) const POLL: Duration = Duration::from_millis(250);

pub(super) struct Lease<'a> {
    upkeep: Arc<Upkeep>,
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
        upkeep: &Arc<Upkeep>,
        job: Job,
        background: bool,
        progress: &'a (dyn Fn(u64, u64) + Sync),
    ) -> Result<Option<Self>> {
        let holder = Holder { process: upkeep.presence.id, run: upkeep.env.random_id(), background };
        let report = Report::default();
        let now = Instant::now();
        // Made first, so that it is given back even if the caller goes away during the transaction.
        let mut lease = Self {
            upkeep: upkeep.clone(),
            job,
            holder,
            report,
            disposal: upkeep.disposal.clone(),
            done: 0,
            total: 0,
            cursor: 0,
            progress,
            saved: now,
            paced: now,
        };
        let take = upkeep.catalog.write(false, move |tx| {
            let record = JobRecord::load(tx.db, job)?;
            if record.is_running(tx.db, tx.env.now())? && (background || record.holder.is_some_and(|it| !it.background))
            {
                return Ok(None);
            }
            let cursor = record.cursor;
            JobRecord { holder: Some(holder), done: 0, total: 0, requested: false, ..record }.save(tx.db, job)?;
            Ok(Some(cursor))
        });
        let Some(cursor) = take.await? else { return Ok(None) };
        lease.cursor = cursor;
        Ok(Some(lease))
    }

    /// Takes the lease from a background run, and waits for any other.
    pub(super) async fn wait_for(
        upkeep: &Arc<Upkeep>,
        job: Job,
        progress: &'a (dyn Fn(u64, u64) + Sync),
    ) -> Result<Self> {
        loop {
            match Self::take(upkeep, job, false, progress).await? {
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
        if self.is_background() && self.upkeep.options.rate > 0 {
            let owed = Duration::from_secs_f64(bytes as f64 / self.upkeep.options.rate as f64);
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

    /// Adds what was deleted to the report.
    pub(super) fn count_deleted(&mut self, outcome: &Outcome) {
        self.report.packs_deleted += outcome.deleted;
        self.report.bytes_deleted = self.report.bytes_deleted.saturating_add(outcome.bytes);
        outcome.error.iter().for_each(|error| self.report.problem(error));
    }

    /// Reports each backend that is down, with what that means to the job.
    pub(super) fn report_down(&mut self, consequence: &str) {
        for backend in &self.upkeep.pool().active {
            if let Some(cause) = backend.health().problem() {
                self.report.problem(format!("backend `{}` is down, so {consequence}: {cause}", backend.name()));
            }
        }
    }

    /// Reports the backends that did not give their shares. Each is named once, although every cause differs in the
    /// name of the share.
    pub(super) fn report_unread(&mut self, findings: &Findings) {
        for (backend, cause) in &findings.unread {
            let start = format!("shares at `{backend}` could not be read, so it is not known whether they are good");
            if !self.report.problems.iter().any(|problem| problem.starts_with(&start)) {
                self.report.problem(format!("{start}: {cause}"));
            }
        }
    }

    /// Records how the run ended, and gives the lease back.
    pub(super) async fn finish(mut self, outcome: Result<()>) -> Result<Report> {
        let problem = outcome.as_ref().map_or_else(|error| Some(error.to_string()), |()| self.report.first_problem());
        let now = self.upkeep.env.now();
        let saved =
            self.update(move |record| (record.holder, record.finished, record.problem) = (None, Some(now), problem));
        outcome.and(saved.await).map(|()| std::mem::take(&mut self.report))
    }

    fn update<F>(&self, change: F) -> impl Future<Output = Result<()>> + Send + use<F>
    where
        F: FnOnce(&mut JobRecord) + Send + 'static,
    {
        let upkeep = self.upkeep.clone();
        let Self { job, holder, done, total, cursor, .. } = self;
        let job = *job;
        let holder = *holder;
        let done = *done;
        let total = *total;
        let cursor = *cursor;
        let update = move |tx: &mut Tx| {
            let mut record = JobRecord { done, total, cursor, ..JobRecord::load(tx.db, job)? };
            if record.holder != Some(holder) {
                return Err(Error::Busy("another run of this job has taken over".into()));
            }
            change(&mut record);
            record.save(tx.db, job)
        };
        async move { upkeep.catalog.write(false, update).await }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if tokio::runtime::Handle::try_current().is_ok() {
            let release = self.update(|record| record.holder = None);
            self.upkeep.env.spawn(async { drop(release.await) });
        }
    }
}
