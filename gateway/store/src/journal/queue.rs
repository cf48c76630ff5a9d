//! The work that waits for a commit, and the packs that it waits for.

use std::{
    collections::VecDeque,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::{Error, Result, catalog::Tx, holds::Hold};

/// This many lazy jobs get a commit of their own, although no client waits for them.
const LAZY_JOBS: usize = 16;

/// Stands for a pack on its way to the backends. Work that needs the pack's chunks waits for it.
pub(crate) struct PendingPack {
    /// Stops gc from deleting the pack's shares before the pack is entered in the catalog, and its
    /// chunks afterwards. It is `None` before the pack is sent, and once the catalog has it.
    pub(crate) hold: Mutex<Option<Hold>>,
    /// Set once the job that enters the pack is in the queue, or the pack has failed.
    outcome: OnceLock<Result<()>>,
}

/// Whether a job starts a commit by itself.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// A client waits for the job.
    Now,
    /// The job can wait for a commit that other work starts.
    Lazy,
}

/// The jobs that wait for the commit task, in order of arrival.
#[derive(Default)]
pub(crate) struct Queue {
    jobs: Mutex<VecDeque<Queued>>,
    arrived: Notify,
}

/// One job in the queue.
pub(super) struct Queued {
    pub(super) work: Box<dyn Work>,
    after: Vec<Arc<PendingPack>>,
    urgency: Urgency,
    /// Whether the job enters a pack in the catalog. Such jobs run before the others of a commit.
    pub(super) enters_pack: bool,
}

/// A job with its result type erased. `run` executes it in the transaction, and `finish` answers
/// its caller once the outcome of the whole commit is known.
pub(super) trait Work: Send {
    fn run(&mut self, tx: &mut Tx) -> Result<()>;
    fn finish(self: Box<Self>, outcome: Result<()>);
}

/// A caller's closure, its result once it has run, and the channel back to the caller.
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
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            hold: Mutex::default(),
            outcome: OnceLock::new(),
        })
    }

    pub(crate) fn outcome(&self) -> Option<&Result<()>> {
        self.outcome.get()
    }
}

impl Queue {
    /// Queues `work` to run once the packs in `after` are entered in the catalog. `enters` names
    /// the pack that `work` itself enters, if any; such work runs first in its commit.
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
        let work = Box::new(Call {
            work: Some(work),
            result: Err(Error::Closed),
            reply,
        });
        let mut jobs = self.jobs.lock();
        jobs.push_back(Queued {
            work,
            after,
            urgency,
            enters_pack: enters.is_some(),
        });
        // The outcome is set under the queue's lock, so that jobs which wait for the same pack
        // become ready together and keep their order.
        if let Some(pending) = enters {
            let _ = pending.outcome.set(Ok(()));
        }
        drop(jobs);
        self.arrived.notify_one();
        async { result.await.unwrap_or(Err(Error::Closed)) }
    }

    /// Returns jobs that did not fit in a commit to the front of the queue, in their order.
    pub(super) fn put_back(&self, jobs: impl DoubleEndedIterator<Item = Queued>) {
        for job in jobs.rev() {
            self.jobs.lock().push_front(Queued {
                urgency: Urgency::Now,
                ..job
            });
        }
    }

    /// Fails all work that waits for this pack.
    pub(crate) fn fail(&self, pending: &PendingPack, error: Error) {
        let _ = pending.outcome.set(Err(error));
        self.arrived.notify_one();
    }

    /// Makes every queued job urgent, so that lazy jobs do not wait for ever.
    pub(crate) fn hurry(&self) {
        self.jobs
            .lock()
            .iter_mut()
            .for_each(|job| job.urgency = Urgency::Now);
        self.arrived.notify_one();
    }

    /// Waits until an urgent job or [`LAZY_JOBS`] lazy ones are ready, and takes all ready jobs.
    /// Jobs that enter packs come first.
    pub(super) async fn next(&self) -> Vec<Queued> {
        loop {
            if let Some(jobs) = self.take_ready() {
                return jobs;
            }
            self.arrived.notified().await;
        }
    }

    /// Fails the jobs whose packs have failed, and takes the ready jobs if they are worth a commit.
    fn take_ready(&self) -> Option<Vec<Queued>> {
        let mut jobs = self.jobs.lock();
        let failure = |job: &Queued| {
            job.after
                .iter()
                .find_map(|pending| pending.outcome()?.clone().err())
        };
        let is_ready = |job: &Queued| {
            job.after
                .iter()
                .all(|pending| pending.outcome() == Some(&Ok(())))
        };
        for job in std::mem::take(&mut *jobs) {
            match failure(&job) {
                Some(error) => job.work.finish(Err(error)),
                None => jobs.push_back(job),
            }
        }
        let counts_as = |job: &Queued| {
            if job.urgency == Urgency::Now {
                LAZY_JOBS
            } else {
                1
            }
        };
        if jobs
            .iter()
            .filter(|job| is_ready(job))
            .map(counts_as)
            .sum::<usize>()
            < LAZY_JOBS
        {
            return None;
        }
        let (mut ready, waiting): (Vec<_>, Vec<_>) = jobs.drain(..).partition(is_ready);
        *jobs = waiting.into();
        ready.sort_by_key(|job| !job.enters_pack);
        Some(ready)
    }
}
