//! Counts requests, and keeps the last few slots from whoever has all the others.

use std::collections::HashMap;

use parking_lot::Mutex;
use strew_store::Holder;

/// A user may have this many slots for each that is still free: fifteen sixteenths if alone.
const USER_RATIO: usize = 15;
/// An address may have more, so that it has room for a second user beside one who has all theirs.
const ADDRESS_RATIO: usize = 31;

pub(super) struct Slots {
    total: usize,
    counts: Mutex<Counts>,
}

/// A slot counts once in `used`, once for its address and, if it has one, once for its user.
#[derive(Default)]
struct Counts {
    used: usize,
    by_holder: HashMap<Holder, usize>,
}

impl Slots {
    pub(super) fn new(total: usize) -> Self {
        Self {
            total,
            counts: Mutex::default(),
        }
    }

    /// Takes a slot, unless `address` has its share already.
    pub(super) fn take(&self, address: Holder) -> bool {
        let mut counts = self.counts.lock();
        let free = self.total - counts.used;
        let is_taken = counts.add(address, ADDRESS_RATIO * free);
        counts.used += usize::from(is_taken);
        is_taken
    }

    /// Counts a slot that is taken for `user` too, unless they have their share already.
    pub(super) fn assign(&self, user: Holder) -> bool {
        let mut counts = self.counts.lock();
        let free_before = self.total - counts.used + 1;
        counts.add(user, USER_RATIO * free_before)
    }

    pub(super) fn unassign(&self, user: Holder) {
        self.counts.lock().remove(user);
    }

    pub(super) fn give_back(&self, address: Holder) {
        let mut counts = self.counts.lock();
        counts.used -= 1;
        counts.remove(address);
    }
}

impl Counts {
    fn add(&mut self, holder: Holder, limit: usize) -> bool {
        let count = self.by_holder.get(&holder).copied().unwrap_or(0);
        if count < limit {
            self.by_holder.insert(holder, count + 1);
        }
        count < limit
    }

    fn remove(&mut self, holder: Holder) {
        match self.by_holder.get_mut(&holder) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.by_holder.remove(&holder)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes all the slots that a user at an address can get, and returns their number.
    fn fill(slots: &Slots, address: &str, user: Option<&str>) -> usize {
        let address = Holder::of(address);
        let take = |_: &usize| {
            let is_taken = slots.take(address);
            let is_refused = is_taken && user.is_some_and(|user| !slots.assign(Holder::of(user)));
            if is_refused {
                slots.give_back(address);
            }
            is_taken && !is_refused
        };
        (0..).take_while(take).count()
    }

    #[test]
    fn each_leaves_some_to_the_next() {
        let slots = Slots::new(1024);
        assert_eq!(fill(&slots, "home", Some("ann")), 960);
        assert_eq!(fill(&slots, "cafe", Some("ann")), 0);
        assert_eq!(fill(&slots, "home", Some("bob")), 32);
        assert_eq!(fill(&slots, "home", None), 0);
        assert_eq!(fill(&slots, "cafe", None), 31);
    }

    #[test]
    fn a_tiny_limit_can_be_reached() {
        assert_eq!(fill(&Slots::new(2), "home", Some("ann")), 2);
    }
}
