//! Tells gc which unreferenced data the uploads and reads of this process may still need.
//!
//! When a run or chunk loses its last reference, it is stamped with the number of the journal entry
//! that removed the reference. A request takes a *hold*, which records the newest entry known at
//! that moment, and gc spares everything with a later stamp.
//!
//! Holds only keep requests from failing. They do not keep data safe, because a stalled process
//! loses its holds; the checks in the commit keep data safe.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

/// All holds of this process. Clones share them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Holds(Arc<Mutex<HoldTable>>);

#[derive(Debug, Default)]
struct HoldTable {
    /// The newest journal entry that this process knows to be committed.
    seen: i64,
    /// The number of live holds, by their [`Hold::since`].
    counts: BTreeMap<i64, usize>,
}

/// While a hold lives, gc spares whatever lost its last reference after entry `since`.
#[derive(Debug)]
pub(crate) struct Hold {
    holds: Holds,
    /// The newest journal entry that was known when the hold was taken.
    pub(crate) since: i64,
}

impl Holds {
    pub(crate) fn take(&self) -> Hold {
        let mut held = self.0.lock();
        let since = held.seen;
        *held.counts.entry(since).or_default() += 1;
        Hold {
            holds: self.clone(),
            since,
        }
    }

    /// Notes that the catalog has committed this entry.
    pub(crate) fn advance(&self, entry: i64) {
        let mut held = self.0.lock();
        held.seen = held.seen.max(entry);
    }

    /// The newest journal entry that this process knows to be committed.
    pub(crate) fn seen(&self) -> i64 {
        self.0.lock().seen
    }

    /// The entry of the oldest live hold, or the newest known entry if there is no hold. This
    /// process needs nothing that lost its last reference in that entry or earlier.
    pub(crate) fn horizon(&self) -> i64 {
        let held = self.0.lock();
        held.counts.keys().next().copied().unwrap_or(held.seen)
    }
}

impl Clone for Hold {
    fn clone(&self) -> Self {
        *self.holds.0.lock().counts.entry(self.since).or_default() += 1;
        Self {
            holds: self.holds.clone(),
            since: self.since,
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let counts = &mut self.holds.0.lock().counts;
        match counts.get_mut(&self.since) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                counts.remove(&self.since);
            }
        }
    }
}
