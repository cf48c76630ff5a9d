//! Counts what this process asks of each backend, and adds that to the catalog.

mod counted;

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use self::counted::{Counted, Counter};
use crate::{
    BackendTally, PoolOptions, Tally,
    catalog::{Catalog, tallies},
    journal::Journal,
    time::millis,
};

/// A process that is killed loses the counts of at most this time.
const SAVE_PERIOD: Duration = Duration::from_secs(5);

/// The counts of this process that the catalog does not have yet. A backend's counter goes by its
/// name, so it outlasts a reload.
pub(super) struct Meter {
    counters: Mutex<BTreeMap<String, Counter>>,
    /// When the counters were last emptied.
    since: Mutex<Instant>,
}

impl Meter {
    pub(super) fn new() -> Self {
        Self {
            counters: Mutex::default(),
            since: Mutex::new(Instant::now()),
        }
    }

    /// The same pool, with each backend's requests counted.
    pub(super) fn attach(&self, mut pool: PoolOptions) -> PoolOptions {
        let mut counters = self.counters.lock();
        for backend in &mut pool.backends {
            backend.store = Arc::new(Counted {
                inner: backend.store.clone(),
                counter: counters.entry(backend.name.clone()).or_default().clone(),
            });
        }
        pool
    }

    pub(super) async fn keep_saving(self: Arc<Self>, catalog: Arc<Catalog>, journal: Arc<Journal>) {
        loop {
            sleep(SAVE_PERIOD).await;
            // A store that only inspects or rehearses may never write, and so saves nothing.
            if journal.fence.may_write().is_ok() {
                self.save(&catalog).await;
            }
        }
    }

    /// Moves the counts to the catalog. If that fails, they stay for the next try.
    pub(super) async fn save(&self, catalog: &Catalog) {
        let began = mem::replace(&mut *self.since.lock(), Instant::now());
        let counted_for = millis(began.elapsed());
        let taken = self.take();
        if taken.is_empty() {
            return;
        }
        let counts = taken.clone();
        let write = catalog.write(false, move |tx| {
            let since = tx.now - counted_for;
            for (backend, tally) in counts {
                tallies::add(tx.db, &backend, tx.now, BackendTally { since, tally })?;
            }
            tallies::remove_old(tx.db, tx.expiry)
        });
        if let Err(error) = write.await {
            tracing::debug!(%error, "the counts of requests could not be saved");
            *self.since.lock() = began;
            let mut counters = self.counters.lock();
            for (backend, tally) in taken {
                counters.entry(backend).or_default().lock().add(tally);
            }
        }
    }

    /// Empties the counters, and returns those that had counted something.
    fn take(&self) -> Vec<(String, Tally)> {
        let counters = self.counters.lock();
        counters
            .iter()
            .map(|(backend, counter)| (backend.clone(), mem::take(&mut *counter.lock())))
            .filter(|(_, tally)| *tally != Tally::default())
            .collect()
    }
}
