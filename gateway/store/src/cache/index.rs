//! The index says where each entry lies on disk. It is all that an entry takes in memory: 36 bytes
//! in a hash table.

use std::collections::HashMap;

use super::{entry::Id, segment::Location};

struct Slot {
    location: Location,
    /// Whether the entry has been read since it was written, or since eviction last spared it.
    used: bool,
}

#[derive(Default)]
pub(super) struct Index {
    slots: HashMap<Id, Slot>,
    /// The length of all segment files. It is kept here so that reading it never waits for a write
    /// to disk.
    pub(super) file_bytes: u64,
    /// How often entries were written to a segment, with success or not.
    pub(super) writes: u64,
}

impl Index {
    pub(super) fn contains(&self, id: &Id) -> bool {
        self.slots.contains_key(id)
    }

    /// Finds an entry and marks it as used.
    pub(super) fn touch(&mut self, id: &Id) -> Option<Location> {
        let slot = self.slots.get_mut(id)?;
        slot.used = true;
        Some(slot.location)
    }

    /// Clears the `used` flag of the entry at `location`, and returns its old value. `None` if the
    /// entry is not there.
    pub(super) fn take_used(&mut self, id: &Id, location: Location) -> Option<bool> {
        let slot = self
            .slots
            .get_mut(id)
            .filter(|slot| slot.location == location)?;
        Some(std::mem::take(&mut slot.used))
    }

    pub(super) fn extend(&mut self, rows: impl IntoIterator<Item = (Id, Location)>) {
        self.slots.extend(rows.into_iter().map(|(id, location)| {
            (
                id,
                Slot {
                    location,
                    used: false,
                },
            )
        }));
    }

    pub(super) fn remove(&mut self, id: &Id) {
        self.slots.remove(id);
    }

    /// Removes the entry only if it is still at `location`.
    pub(super) fn remove_at(&mut self, id: &Id, location: Location) -> bool {
        self.slots
            .get(id)
            .is_some_and(|slot| slot.location == location)
            && self.slots.remove(id).is_some()
    }

    /// The entries of one segment. This walks the whole index, so it is used only when the
    /// segment's table is damaged.
    pub(super) fn rows_of(&self, segment: u32) -> Vec<(Id, Location)> {
        self.slots
            .iter()
            .map(|(id, slot)| (*id, slot.location))
            .filter(|(_, location)| location.segment == segment)
            .collect()
    }
}
