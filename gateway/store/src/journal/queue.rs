//! The work that waits for a commit, and the packs that it waits for.

use std::{collections::VecDeque, sync::OnceLock};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use std::sync::Arc;

use crate::{Error, Result, catalog::Tx, holds::Hold};

/// This much work that no one waits for is worth an entry of its own.
const LAZY_JOBS: usize = 16;

/// Stands for a pack on its way to the backends. Work that needs the pack's chunks waits for it.
pub(crate) struct PendingPack {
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
    jobs: Mutex<VecDeque<Queued>>,
    arrived: Notify,
}

pub(super) struct Queued {
    pub(super) work: Box<dyn Work>,
    after: Vec<Arc<PendingPack>>,
    urgency: Urgency,
    pub(super) enters_pack: bool,
}

pub(super) trait Work: Send {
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

impl PendingPack {
    pub(crate) fn new(hold: Hold) -> Arc<Self> {
        Arc::new(Self { hold, outcome: OnceLock::new() })
    }

    pub(crate) fn outcome(&self) -> Option<&Result<()>> {
        self.outcome.get()
    }
}

impl Queue {
    /// Queues `work` to run once the packs of `after` are entered. If it `enters` a pack itself, it runs first.
    pub(super) fn push<T, F>(
        &self,
        after: Vec<Arc<PendingPack>>,
        urgency: Urgency,
        enters: Option<&PendingPack>,
        work: F,
    ) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        let work = Box::new(Call { work: Some(work), result: Err(Error::Closed), reply });
        let mut jobs = self.jobs.lock();
        jobs.push_back(Queued { work, after, urgency, enters_pack: enters.is_some() });
        // Under the lock, so that jobs which wait for the same pack become ready together and keep their order.
        enters.inspect(|pending| drop(pending.outcome.set(Ok(()))));
        drop(jobs);
        self.arrived.notify_one();
        async { result.await.unwrap_or(Err(Error::Closed)) }
    }

    /// Puts jobs that a commit had no room for at the front, in their order.
    pub(super) fn put_back(&self, jobs: impl DoubleEndedIterator<Item = Queued>) {
        jobs.rev().for_each(|job| self.jobs.lock().push_front(Queued { urgency: Urgency::Now, ..job }));
    }

    /// Fails all work that waits for this pack.
    pub(crate) fn fail(&self, pending: &PendingPack, error: Error) {
        let _ = pending.outcome.set(Err(error));
        self.arrived.notify_one();
    }

    /// Stops work from being lazy.
    pub(crate) fn hurry(&self) {
        self.jobs.lock().iter_mut().for_each(|job| job.urgency = Urgency::Now);
        self.arrived.notify_one();
    }

    /// The jobs that are ready, packs first, as soon as they are worth a commit.
    pub(super) async fn next(&self) -> Vec<Queued> {
        loop {
            if let Some(jobs) = self.take_ready() {
                return jobs;
            }
            self.arrived.notified().await;
        }
    }

    fn take_ready(&self) -> Option<Vec<Queued>> {
        let mut jobs = self.jobs.lock();
        let failure = |job: &Queued| job.after.iter().find_map(|pending| pending.outcome()?.clone().err());
        let is_ready = |job: &Queued| job.after.iter().all(|pending| pending.outcome() == Some(&Ok(())));
        for job in std::mem::take(&mut *jobs) {
            match failure(&job) {
                Some(error) => job.work.finish(Err(error)),
                None => jobs.push_back(job),
            }
        }
        let weight = |job: &Queued| if job.urgency == Urgency::Now { LAZY_JOBS } else { 1 };
        if jobs.iter().filter(|job| is_ready(job)).map(weight).sum::<usize>() < LAZY_JOBS {
            return None;
        }
        let (mut ready, waiting): (Vec<_>, Vec<_>) = jobs.drain(..).partition(is_ready);
        *jobs = waiting.into();
        ready.sort_by_key(|job| !job.enters_pack);
        Some(ready)
    }
}
