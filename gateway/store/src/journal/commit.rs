//! Group commit: all work that is ready shares one transaction and one journal entry.

use std::{
    collections::VecDeque,
    future::Future,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{entry, outbox};
use crate::{
    Error, Result,
    catalog::{Change, Tx},
    engine::Engine,
    holds::Hold,
};

/// An entry takes no further work once it is this long.
const ENTRY_BYTES: usize = 4 << 20;
/// This much work that no one waits for is worth an entry of its own.
const LAZY_JOBS: usize = 16;

/// Stands for a pack on its way to the backends. Work that needs the pack's chunks waits for it.
pub(crate) struct Ticket {
    /// Keeps gc from the pack's shares before it is entered, and from its chunks after.
    pub(crate) hold: Hold,
    /// Set once the job that enters the pack is in the queue, or the pack has failed.
    outcome: OnceLock<Result<()>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// A client waits.
    Now,
    /// It can go with the next commit.
    Lazy,
}

#[derive(Default)]
pub(crate) struct Queue {
    jobs: Mutex<VecDeque<Job>>,
    arrived: Notify,
}

struct Job {
    work: Box<dyn Work>,
    after: Vec<Arc<Ticket>>,
    urgency: Urgency,
    enters_pack: bool,
}

trait Work: Send {
    fn run(&mut self, tx: &mut Tx) -> Result<()>;
    fn finish(self: Box<Self>, outcome: Result<()>);
}

struct Call<T, F> {
    work: Option<F>,
    result: Result<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: FnOnce(&mut Tx) -> Result<T> + Send> Work for Call<T, F> {
    fn run(&mut self, tx: &mut Tx) -> Result<()> {
        self.result = self.work.take().map_or(Err(Error::Closed), |work| work(tx));
        self.result.as_ref().map(drop).map_err(Error::clone)
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let _ = self.reply.send(outcome.and(self.result));
    }
}

impl Ticket {
    pub(crate) fn new(hold: Hold) -> Arc<Self> {
        Arc::new(Self { hold, outcome: OnceLock::new() })
    }

    pub(crate) fn outcome(&self) -> Option<&Result<()>> {
        self.outcome.get()
    }
}

impl Queue {
    /// Fails all work that waits for this pack.
    pub(crate) fn fail(&self, ticket: &Ticket, error: Error) {
        let _ = ticket.outcome.set(Err(error));
        self.arrived.notify_one();
    }

    /// Stops work from being lazy.
    pub(crate) fn hurry(&self) {
        self.jobs.lock().iter_mut().for_each(|job| job.urgency = Urgency::Now);
        self.arrived.notify_one();
    }

    /// The jobs that are ready, packs first, as soon as they are worth a commit.
    async fn next(&self) -> Vec<Job> {
        loop {
            if let Some(jobs) = self.take_ready() {
                return jobs;
            }
            self.arrived.notified().await;
        }
    }

    fn take_ready(&self) -> Option<Vec<Job>> {
        let mut jobs = self.jobs.lock();
        let failure = |job: &Job| job.after.iter().find_map(|ticket| ticket.outcome()?.clone().err());
        let is_ready = |job: &Job| job.after.iter().all(|ticket| ticket.outcome() == Some(&Ok(())));
        for job in std::mem::take(&mut *jobs) {
            match failure(&job) {
                Some(error) => job.work.finish(Err(error)),
                None => jobs.push_back(job),
            }
        }
        let weight = |job: &Job| if job.urgency == Urgency::Now { LAZY_JOBS } else { 1 };
        if jobs.iter().filter(|job| is_ready(job)).map(weight).sum::<usize>() < LAZY_JOBS {
            return None;
        }
        let (mut ready, waiting): (Vec<_>, Vec<_>) = jobs.drain(..).partition(is_ready);
        *jobs = waiting.into();
        ready.sort_by_key(|job| !job.enters_pack);
        Some(ready)
    }
}

impl Engine {
    /// Queues `work` at once. The future ends when its changes, and all before them, are at the backends.
    pub(crate) fn commit<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    {
        self.enqueue(Vec::new(), Urgency::Now, None, work)
    }

    /// A commit that is refused when the pool is full.
    pub(crate) async fn commit_growth<T, F>(self: &Arc<Self>, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    {
        let _room = self.admit(0).await?;
        self.commit(work).await
    }

    /// Ends when all that is committed is at the backends, and no other catalog has claimed them.
    pub(crate) async fn barrier(&self) -> Result<()> {
        self.commit(|_| Ok(())).await
    }

    /// Commits an entry that changes nothing, and returns its number.
    pub(crate) async fn mark(&self) -> Result<i64> {
        self.commit(|tx| tx.record(Change::Mark).map(|()| tx.stamp())).await
    }

    /// Queues `work` to run once the packs of `after` are entered. If it `enters` a pack itself, it runs first.
    pub(crate) fn enqueue<T, F>(
        &self,
        after: Vec<Arc<Ticket>>,
        urgency: Urgency,
        enters: Option<&Ticket>,
        work: F,
    ) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        let work = Box::new(Call { work: Some(work), result: Err(Error::Closed), reply });
        let mut jobs = self.queue.jobs.lock();
        jobs.push_back(Job { work, after, urgency, enters_pack: enters.is_some() });
        // Under the lock, so that jobs which wait for the same pack become ready together and keep their order.
        enters.inspect(|ticket| drop(ticket.outcome.set(Ok(()))));
        drop(jobs);
        self.queue.arrived.notify_one();
        self.env.unless_halted(async { result.await.unwrap_or(Err(Error::Closed)) })
    }
}

/// The one task that commits.
pub(crate) async fn write_commits(engine: Arc<Engine>) {
    let mut behind = true;
    loop {
        let jobs = Arc::new(Mutex::new(engine.queue.next().await));
        let outcome = commit(&engine, &jobs, &mut behind).await;
        if let Err(error) = &outcome {
            engine.fence.notice(error);
        }
        std::mem::take(&mut *jobs.lock()).into_iter().for_each(|job| job.work.finish(outcome.clone()));
    }
}

/// `behind` says that the outbox may hold entries that this process failed to send.
async fn commit(engine: &Arc<Engine>, jobs: &Arc<Mutex<Vec<Job>>>, behind: &mut bool) -> Result<()> {
    // Once the catalog has committed, a failure leaves the change in place, to reach the journal later. That is a fair
    // outcome of an error, but not one that clients expect, so whatever can be known beforehand is asked now.
    let just_wrote = jobs.lock().first().is_some_and(|job| job.enters_pack);
    engine.before_commit(just_wrote).await?;
    if *behind {
        outbox::flush(engine, engine.catalog.state().await?.head).await?;
    }
    *behind = true;
    let (shared, jobs, seen) = (engine.clone(), jobs.clone(), engine.holds.seen());
    let head = engine.catalog.write(true, move |tx| run(&shared, tx, &mut jobs.lock(), seen)).await?;
    engine.holds.advance(head);
    outbox::flush(engine, head).await?;
    *behind = false;
    engine.before_reply().await
}

fn run(engine: &Engine, tx: &mut Tx, jobs: &mut Vec<Job>, seen: i64) -> Result<i64> {
    if tx.state.head < seen {
        return Err(Error::Superseded("the catalog has gone back in time; start this process again".into()));
    }
    if tx.state.unsettled != 0 {
        return Err(Error::Busy("the catalog is catching up with the journal".into()));
    }
    let mut done = 0;
    while done < jobs.len() && tx.changes.len() < ENTRY_BYTES {
        let before = tx.changes.len();
        match jobs[done].work.run(tx) {
            // A refusal leaves no trace and fails one job. Anything else may have left half a change.
            Err(error) if tx.changes.len() > before || matches!(error, Error::Catalog(_)) => return Err(error),
            _ => done += 1,
        }
    }
    jobs.drain(done..).rev().for_each(|job| engine.queue.jobs.lock().push_front(Job { urgency: Urgency::Now, ..job }));
    entry::append(tx, engine.process)?;
    Ok(tx.state.head)
}
