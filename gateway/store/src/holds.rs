//! Tells gc what uploads and reads in this process may still count on.
//!
//! Whatever loses its last reference is stamped with the number of the journal entry in which that happened. A hold
//! remembers the newest entry known when it was taken, and gc spares all that has a later stamp. This keeps requests
//! from failing. It is not what keeps data safe, as a stalled process loses its holds: the commit's checks do that.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

#[derive(Clone, Debug, Default)]
pub(crate) struct Holds(Arc<Mutex<Held>>);

#[derive(Debug, Default)]
struct Held {
    seen: i64,
    counts: BTreeMap<i64, usize>,
}

#[derive(Debug)]
pub(crate) struct Hold {
    holds: Holds,
    pub(crate) since: i64,
}

impl Holds {
    pub(crate) fn take(&self) -> Hold {
        let mut held = self.0.lock();
        let since = held.seen;
        *held.counts.entry(since).or_default() += 1;
        Hold { holds: self.clone(), since }
    }

    /// Notes that the catalog has committed this entry.
    pub(crate) fn advance(&self, entry: i64) {
        let mut held = self.0.lock();
        held.seen = held.seen.max(entry);
    }

    pub(crate) fn seen(&self) -> i64 {
        self.0.lock().seen
    }

    /// This process needs nothing that died in this entry or before it.
    pub(crate) fn horizon(&self) -> i64 {
        let held = self.0.lock();
        held.counts.keys().next().copied().unwrap_or(held.seen)
    }
}

impl Clone for Hold {
    fn clone(&self) -> Self {
        *self.holds.0.lock().counts.entry(self.since).or_default() += 1;
        Self { holds: self.holds.clone(), since: self.since }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let counts = &mut self.holds.0.lock().counts;
        match counts.get_mut(&self.since) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&self.since)),
        }
    }
}
