//! Tells gc which unreferenced data the uploads and reads of this process may still need.
//!
//! When a run or chunk loses its last reference, it is stamped with the number of the journal entry
//! that removed the reference. Before a lookup, a request takes a *hold*, which records the newest
//! entry known at that moment, and gc spares everything with a later stamp.
//!
//! A hold stands in gc's way for all users, so it lasts only until the lookup has shown what the
//! request needs. It then becomes a *pin* on those runs or chunks. A pin counts as a hold until gc
//! asks for it to be published in the catalog, so a request that gc never meets writes nothing.
//!
//! Holds and pins only keep requests from failing. They do not keep data safe, because a stalled
//! process loses them; the checks in the commit keep data safe.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

/// The id of a run, or the fingerprint of a chunk.
pub(crate) type PinnedName = [u8; 20];

/// All holds and pins of this process. Clones share them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Holds(Arc<Mutex<HoldTable>>);

#[derive(Debug, Default)]
struct HoldTable {
    /// The newest journal entry that this process knows to be committed.
    seen: i64,
    /// The number of live holds and unpublished pins, by their [`Hold::since`].
    counts: BTreeMap<i64, usize>,
    /// The live pins, by number.
    pins: BTreeMap<i64, PinEntry>,
    last_pin: i64,
    /// Pins that have ended, and that the catalog may still have.
    released: Vec<i64>,
}

#[derive(Debug)]
struct PinEntry {
    names: Arc<[PinnedName]>,
    /// The entry of the hold that the pin was made from; `None` once the pin is published.
    since: Option<i64>,
    may_be_in_catalog: bool,
}

/// While a hold lives, gc spares whatever lost its last reference after entry `since`.
#[derive(Debug)]
pub(crate) struct Hold {
    holds: Holds,
    /// The newest journal entry that was known when the hold was taken.
    pub(crate) since: i64,
}

/// While a pin or one of its clones lives, gc spares the runs or chunks that it names.
#[derive(Clone, Debug)]
pub(crate) struct Pin(Arc<LivePin>);

#[derive(Debug)]
struct LivePin {
    holds: Holds,
    number: i64,
}

/// What has to change in the catalog's table of pins.
#[derive(Clone)]
pub(crate) struct Publication {
    pub(crate) added: Vec<(i64, Arc<[PinnedName]>)>,
    pub(crate) released: Vec<i64>,
}

impl Holds {
    pub(crate) fn take(&self) -> Hold {
        let mut table = self.0.lock();
        let since = table.seen;
        self.hold_since(&mut table, since)
    }

    fn hold_since(&self, table: &mut HoldTable, since: i64) -> Hold {
        table.count(since);
        Hold {
            holds: self.clone(),
            since,
        }
    }

    /// Notes that the catalog has committed this entry.
    pub(crate) fn advance(&self, entry: i64) {
        let mut table = self.0.lock();
        table.seen = table.seen.max(entry);
    }

    /// The newest journal entry that this process knows to be committed.
    pub(crate) fn seen(&self) -> i64 {
        self.0.lock().seen
    }

    /// The entry of the oldest live hold, or the newest known entry if there is no hold. Apart from
    /// its published pins, this process needs nothing that lost its last reference in that entry or
    /// earlier.
    pub(crate) fn horizon(&self) -> i64 {
        let table = self.0.lock();
        table.counts.keys().next().copied().unwrap_or(table.seen)
    }

    /// The pins that keep the horizon back, and those that have ended. Write that to the catalog,
    /// and then call [`Holds::note_published`].
    pub(crate) fn to_publish(&self) -> Publication {
        let table = &mut *self.0.lock();
        let mut added = Vec::new();
        for (number, pin) in &mut table.pins {
            if pin.since.is_some_and(|since| since < table.seen) {
                pin.may_be_in_catalog = !pin.names.is_empty();
                added.push((*number, pin.names.clone()));
            }
        }
        Publication {
            added,
            released: table.released.clone(),
        }
    }

    /// Call this for one publication at a time.
    pub(crate) fn note_published(&self, publication: &Publication) {
        let mut table = self.0.lock();
        table.released.drain(..publication.released.len());
        for (number, _) in &publication.added {
            if let Some(since) = table.pins.get_mut(number).and_then(|pin| pin.since.take()) {
                table.uncount(since);
            }
        }
    }
}

impl HoldTable {
    fn count(&mut self, since: i64) {
        *self.counts.entry(since).or_default() += 1;
    }

    fn uncount(&mut self, since: i64) {
        match self.counts.get_mut(&since) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                self.counts.remove(&since);
            }
        }
    }
}

impl Hold {
    /// Pins runs or chunks that this hold protects.
    pub(crate) fn pin(&self, names: impl IntoIterator<Item = PinnedName>) -> Pin {
        let entry = PinEntry {
            names: names.into_iter().collect(),
            since: Some(self.since),
            may_be_in_catalog: false,
        };
        let mut table = self.holds.0.lock();
        table.count(self.since);
        table.last_pin += 1;
        let number = table.last_pin;
        table.pins.insert(number, entry);
        Pin(Arc::new(LivePin {
            holds: self.holds.clone(),
            number,
        }))
    }

    /// Switches to `other` if that is older, and so protects more.
    pub(crate) fn keep_older(&mut self, other: &Self) {
        if other.since < self.since {
            *self = other.clone();
        }
    }
}

impl Pin {
    /// The hold that this pin was made from, unless gc has had the pin published since.
    pub(crate) fn former_hold(&self) -> Option<Hold> {
        let LivePin { holds, number } = &*self.0;
        let mut table = holds.0.lock();
        let since = table.pins.get(number)?.since?;
        Some(holds.hold_since(&mut table, since))
    }
}

impl Clone for Hold {
    fn clone(&self) -> Self {
        self.holds.hold_since(&mut self.holds.0.lock(), self.since)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.holds.0.lock().uncount(self.since);
    }
}

impl Drop for LivePin {
    fn drop(&mut self) {
        let mut table = self.holds.0.lock();
        let Some(pin) = table.pins.remove(&self.number) else {
            return;
        };
        if let Some(since) = pin.since {
            table.uncount(since);
        }
        if pin.may_be_in_catalog {
            table.released.push(self.number);
        }
    }
}
