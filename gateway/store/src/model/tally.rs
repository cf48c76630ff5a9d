//! Counts of what providers bill for.

use serde::Serialize;

use crate::Millis;

/// Requests to one backend, failed ones included, and the bytes that it sent back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// PUT requests.
    pub puts: u64,
    /// Pages of listings, of up to 1,000 objects each.
    pub lists: u64,
    /// GET and HEAD requests.
    pub gets: u64,
    /// Objects that the backend was asked to delete.
    pub deletes: u64,
    /// Bytes of objects that arrived from the backend.
    pub egress_bytes: u64,
}

impl Tally {
    pub(crate) fn add(&mut self, other: Self) {
        self.puts = self.puts.saturating_add(other.puts);
        self.lists = self.lists.saturating_add(other.lists);
        self.gets = self.gets.saturating_add(other.gets);
        self.deletes = self.deletes.saturating_add(other.deletes);
        self.egress_bytes = self.egress_bytes.saturating_add(other.egress_bytes);
    }
}

/// What all processes of a store have asked of one backend, from `since` until now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackendTally {
    /// When the oldest of these counts began.
    pub since: Millis,
    /// The counts.
    pub tally: Tally,
}

impl BackendTally {
    pub(crate) fn add(&mut self, other: Self) {
        self.since = self.since.min(other.since);
        self.tally.add(other.tally);
    }
}

/// Tallies cover this many days at most. Older counts are dropped, an hour's at a time.
pub const TALLY_DAYS: u32 = 30;
