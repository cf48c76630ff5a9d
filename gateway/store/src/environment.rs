//! Time, randomness and threads, passed in so that a simulation can replay a failure from its seed.

use std::{
    future::Future,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
    time::{SystemTime, UNIX_EPOCH},
};

use parking_lot::Mutex;
use rand::{RngCore, SeedableRng, rngs::StdRng};
use tokio::{sync::oneshot, time::Instant};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    Error, Millis, Result,
    host::{self, Uptime},
    time::millis,
};

/// Work on fewer bytes than this takes less time than handing it to another thread.
pub(crate) const INLINE_BYTES: usize = 32 << 10;
/// Encrypting and coding are this many times faster than hashing and compressing, which
/// [`INLINE_BYTES`] is tuned for. Callers divide their byte count by this factor.
pub(crate) const CODING_SPEEDUP: usize = 4;

/// The process's thread pool for CPU-bound work, with one thread per core. Its queue is bounded
/// because every caller holds a memory permit.
static CPU: LazyLock<rayon::ThreadPool> = LazyLock::new(|| {
    let pool = rayon::ThreadPoolBuilder::new().thread_name(|i| format!("strew-cpu-{i}"));
    pool.build().expect("the operating system refused a thread")
});

/// Where a store gets its clock, randomness and threads.
#[derive(Clone)]
pub struct Environment {
    simulation: Option<Arc<Simulation>>,
    /// Cancelling this token ends every task of the store at its next await.
    halt: CancellationToken,
}

struct Simulation {
    rng: Mutex<StdRng>,
    start: Instant,
    /// How far the simulated time of day is ahead of the true time.
    clock_error: Mutex<Millis>,
    /// The folders passed to [`Environment::place`] so far. A folder is identified by its index
    /// here, because temporary paths differ from run to run while their order does not.
    places: Mutex<Vec<PathBuf>>,
}

impl Environment {
    /// The system's clock, randomness and threads.
    pub fn system() -> Self {
        Self {
            simulation: None,
            halt: CancellationToken::new(),
        }
    }

    /// For tests only, as every key becomes predictable: seeded randomness, tokio's (pausable)
    /// clock and no threads.
    pub fn simulated(seed: u64) -> Self {
        let simulation = Simulation {
            rng: Mutex::new(StdRng::seed_from_u64(seed)),
            start: Instant::now(),
            clock_error: Mutex::default(),
            places: Mutex::default(),
        };
        Self {
            simulation: Some(Arc::new(simulation)),
            halt: CancellationToken::new(),
        }
    }

    /// The time of day.
    pub fn now(&self) -> Millis {
        match &self.simulation {
            Some(simulation) => {
                1_800_000_000_000
                    + millis(simulation.start.elapsed())
                    + *simulation.clock_error.lock()
            }
            None => SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, millis),
        }
    }

    /// For tests: from now on a simulation's time of day is this far ahead. The real clock is left
    /// alone.
    pub fn set_clock_error(&self, error: Millis) {
        if let Some(simulation) = &self.simulation {
            *simulation.clock_error.lock() = error;
        }
    }

    pub(crate) fn uptime(&self) -> Uptime {
        match &self.simulation {
            Some(simulation) => Uptime {
                boot: 1,
                elapsed: millis(simulation.start.elapsed()),
            },
            None => host::uptime(),
        }
    }

    /// Identifies a folder on this host. A copy of the folder gets a different identity.
    pub(crate) fn place(&self, folder: &Path) -> Vec<u8> {
        let Some(simulation) = &self.simulation else {
            return host::place(folder);
        };
        let mut places = simulation.places.lock();
        let index = match places.iter().position(|place| place == folder) {
            Some(index) => index,
            None => {
                places.push(folder.to_owned());
                places.len() - 1
            }
        };
        index.to_be_bytes().into()
    }

    /// An environment with the same clock and randomness but its own halt signal, so that halting
    /// one store does not halt another.
    pub(crate) fn fork(&self) -> Self {
        Self {
            simulation: self.simulation.clone(),
            halt: CancellationToken::new(),
        }
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.simulation.is_some()
    }

    /// Fills `bytes` with random bytes.
    pub(crate) fn fill(&self, bytes: &mut [u8]) {
        match &self.simulation {
            Some(simulation) => simulation.rng.lock().fill_bytes(bytes),
            None => rand::rng().fill_bytes(bytes),
        }
    }

    pub(crate) fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }

    /// A random positive number, for use as a row's id.
    pub(crate) fn random_id(&self) -> i64 {
        (i64::from_le_bytes(self.random()) & i64::MAX).max(1)
    }

    /// Whether to act as if the other processes had stalled for so long that they count as dead.
    /// Always false in production, and true a quarter of the time in a simulation. This tests the
    /// commit's checks against such a stall, which no backend fault can cause.
    pub(crate) fn others_stalled(&self) -> bool {
        self.is_simulated() && self.random::<1>()[0] < 64
    }

    /// Ends every task that was spawned through this environment.
    pub(crate) fn halt(&self) {
        self.halt.cancel();
    }

    /// Awaits `wait`, or fails with [`Error::Closed`] if the store halts first. Use it for waits
    /// that depend on the store's own tasks, which would otherwise hang after a halt.
    pub(crate) fn unless_halted<T, F>(&self, wait: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        F: Future<Output = Result<T>>,
    {
        let wait = self.halt.clone().run_until_cancelled_owned(wait);
        async move { wait.await.unwrap_or(Err(Error::Closed)) }
    }

    /// Runs `task` until it ends or the store halts.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.halt.clone().run_until_cancelled_owned(task));
    }

    /// Starts `task` now. Dropping the returned [`Task`] aborts it.
    pub(crate) fn start<T, F>(&self, task: F) -> Task<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        Task(AbortOnDropHandle::new(tokio::spawn(
            self.halt.clone().run_until_cancelled_owned(task),
        )))
    }

    /// Runs `work`, which touches about `bytes` bytes, away from the I/O threads.
    pub(crate) async fn cpu<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if bytes < INLINE_BYTES || self.is_simulated() {
            return work();
        }
        let (done, result) = oneshot::channel();
        CPU.spawn_fifo(move || {
            let outcome = catch_unwind(AssertUnwindSafe(work));
            // The caller may have stopped waiting.
            let _ = done.send(outcome);
        });
        match result.await.expect("the pool runs every job") {
            Ok(value) => value,
            Err(panic) => std::panic::resume_unwind(panic),
        }
    }

    /// Runs `work`, which waits for a disk or a database, away from the I/O threads.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        if self.is_simulated() {
            return Ok(work());
        }
        on_thread(work).await
    }
}

/// Runs `work` on a blocking thread, even in a simulation, whose clock stands still meanwhile.
pub(crate) async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Error::Closed)
}

/// A running task; see [`Environment::start`].
pub(crate) struct Task<T>(AbortOnDropHandle<Option<Result<T>>>);

impl<T> Task<T> {
    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    /// Waits for the task's result. Fails with [`Error::Closed`] if it was halted or panicked.
    pub(crate) async fn join(self) -> Result<T> {
        self.0.await.ok().flatten().unwrap_or(Err(Error::Closed))
    }
}
