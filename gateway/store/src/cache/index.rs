//! Where each entry lies: all that the cache keeps in memory for it, 36 bytes in a hash table.

use std::collections::HashMap;

use super::{Id, segment::Place};

struct Slot {
    place: Place,
    /// Read since it was written, or since eviction last spared it.
    used: bool,
}

#[derive(Default)]
pub(super) struct Index {
    slots: HashMap<Id, Slot>,
    /// Kept here so that asking for it never waits for a write.
    pub(super) file_bytes: u64,
}

impl Index {
    pub(super) fn contains(&self, id: &Id) -> bool {
        self.slots.contains_key(id)
    }

    /// Finds an entry and marks it as used.
    pub(super) fn touch(&mut self, id: &Id) -> Option<Place> {
        let slot = self.slots.get_mut(id)?;
        slot.used = true;
        Some(slot.place)
    }

    /// Clears the mark of the entry at `place`, and says whether it was set. `None` if the entry is not there.
    pub(super) fn take_mark(&mut self, id: &Id, place: Place) -> Option<bool> {
        let slot = self.slots.get_mut(id).filter(|slot| slot.place == place)?;
        Some(std::mem::take(&mut slot.used))
    }

    pub(super) fn extend(&mut self, rows: impl IntoIterator<Item = (Id, Place)>) {
        self.slots.extend(rows.into_iter().map(|(id, place)| (id, Slot { place, used: false })));
    }

    pub(super) fn remove(&mut self, id: &Id) {
        self.slots.remove(id);
    }

    /// Removes the entry only if it is still at `place`.
    pub(super) fn remove_at(&mut self, id: &Id, place: Place) -> bool {
        self.slots.get(id).is_some_and(|slot| slot.place == place) && self.slots.remove(id).is_some()
    }

    /// The entries of one segment, by a walk over all: for when its table is damaged.
    pub(super) fn rows_of(&self, segment: u32) -> Vec<(Id, Place)> {
        self.slots.iter().map(|(id, slot)| (*id, slot.place)).filter(|(_, place)| place.segment == segment).collect()
    }
}
