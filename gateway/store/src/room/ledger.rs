//! The room of each backend as a process sees it when it places a pack: what the catalog said, less
//! what the process has placed that the catalog did not count yet.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Account, accounts};
use crate::{
    Result,
    catalog::{Catalog, State},
    pool::Pool,
};

/// Bytes by the name of a backend.
type Tally = BTreeMap<String, i64>;

/// The shares that one process has placed. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Ledger(Arc<Mutex<Books>>);

/// Both tallies only grow. What is under way at a backend is their difference.
#[derive(Default)]
struct Books {
    booked: Tally,
    /// Shares that the catalog counts by now, or whose write has failed.
    released: Tally,
    last: Option<Arc<Reading>>,
}

/// The accounts of a pool's active backends at one time.
pub(crate) struct Reading {
    pool: i64,
    began: Instant,
    accounts: Vec<Account>,
    /// What had been released before the catalog was read. A share that is entered during the
    /// reading thus counts twice, and never not at all.
    released: Tally,
}

/// The room that one pack has taken at its backends. Keep it until the catalog counts the pack.
pub(crate) struct Booking {
    ledger: Ledger,
    bytes: i64,
    backends: Vec<String>,
}

impl Ledger {
    /// Reads the accounts from the catalog, unless the last reading is younger than `max_age`.
    pub(crate) async fn read(
        &self,
        catalog: &Catalog,
        pool: &Arc<Pool>,
        max_age: Duration,
    ) -> Result<Arc<Reading>> {
        let released = {
            let books = self.0.lock();
            let is_fresh = |it: &&Arc<Reading>| it.pool == pool.id && it.began.elapsed() < max_age;
            if let Some(last) = books.last.as_ref().filter(is_fresh) {
                return Ok(last.clone());
            }
            books.released.clone()
        };
        let began = Instant::now();
        let measured = pool.clone();
        let measure = catalog.read(move |db| {
            let state = State::load(db, false)?;
            accounts(db, &state, &measured, &measured.active)
        });
        let reading = Arc::new(Reading {
            pool: pool.id,
            began,
            accounts: measure.await?,
            released,
        });
        self.0.lock().last = Some(reading.clone());
        Ok(reading)
    }

    /// A booking for shares of `bytes`, at no backend yet.
    pub(crate) fn open(&self, bytes: usize) -> Booking {
        Booking {
            ledger: self.clone(),
            bytes: bytes as i64,
            backends: Vec::new(),
        }
    }
}

impl Booking {
    /// Lets `choose` pick among the active backends by their accounts, and books a share at each
    /// that it returns. No other pack of this process is placed meanwhile.
    pub(crate) fn add(
        &mut self,
        pool: &Pool,
        reading: &Reading,
        choose: impl FnOnce(&[Account]) -> Result<Vec<usize>>,
    ) -> Result<Vec<usize>> {
        let mut books = self.ledger.0.lock();
        let mut accounts = reading.accounts.clone();
        for (account, backend) in accounts.iter_mut().zip(&pool.active) {
            let of = |tally: &Tally| tally.get(backend.name()).copied().unwrap_or(0);
            account.add_shares(of(&books.booked) - of(&reading.released));
        }
        let chosen = choose(&accounts)?;
        for name in chosen.iter().map(|index| pool.active[*index].name()) {
            *books.booked.entry(name.into()).or_default() += self.bytes;
            self.backends.push(name.into());
        }
        Ok(chosen)
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let mut books = self.ledger.0.lock();
        for name in self.backends.drain(..) {
            *books.released.entry(name).or_default() += self.bytes;
        }
    }
}
