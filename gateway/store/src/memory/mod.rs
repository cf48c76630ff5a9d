//! The memory budget for data in flight, and the spools that take the data of a transfer while it
//! waits for its client.
//!
//! Each use has its own part of the budget, so that a stage cannot take the memory of a later stage
//! that it is waiting for.

mod budget;
mod spool;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use budget::{Budget, Holder, Permit};
pub(crate) use spool::{SPOOL_BLOCK, Spool, Spools};

use crate::limits::MIN_MEMORY;

/// How long a transfer waits for its first memory before it is turned away.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(60);
/// How long a transfer may keep memory while it waits for its client: if others wait for that
/// memory, if it is short, and in any case.
pub(crate) const IDLE_IF_AWAITED: Duration = Duration::from_millis(10);
pub(crate) const IDLE_IF_SHORT: Duration = Duration::from_millis(100);
pub(crate) const IDLE_AT_MOST: Duration = Duration::from_secs(5);
/// The least that a busy process needs besides the engine's data in flight: its caller's connections, code,
/// threads, SQLite's caches and the allocator's partly used pages.
const FIXED_OVERHEAD: u64 = 128 << 20;

#[derive(Clone)]
pub(crate) struct Memory {
    /// The least buffers with which an upload or a read makes progress.
    pub(crate) streams: Budget,
    /// Extra buffers that let uploads and reads work ahead.
    pub(crate) ahead: Budget,
    /// Bytes of reads that a connection has, and has not sent yet. They cannot be taken back, so
    /// nothing waits for this budget.
    pub(crate) lent: Budget,
    /// Packs on their way to the backends.
    pub(crate) packs: Budget,
    /// Shares that are still on their way to a slow backend after their write has returned.
    pub(crate) late: Budget,
    /// Shares and packs that upkeep jobs work on.
    pub(crate) upkeep: Budget,
}

impl Memory {
    pub(crate) fn new(total: u64) -> Self {
        let beyond_overhead = total.saturating_sub(FIXED_OVERHEAD.max(total / 4));
        let data = beyond_overhead.max(total / 4).max(MIN_MEMORY / 3);
        let percent = |share: u64| usize::try_from(data / 100 * share).unwrap_or(usize::MAX);
        Self {
            streams: Budget::shared(percent(14)),
            ahead: Budget::shared(percent(18)),
            lent: Budget::shared(percent(7)),
            packs: Budget::whole(percent(24)),
            late: Budget::whole(percent(4)),
            upkeep: Budget::whole(percent(8)),
        }
    }
}

/// The part of a budget of `total` bytes that the engine leaves for its caller's connections and
/// requests.
pub(crate) fn left_to_caller(total: u64) -> u64 {
    total / 4
}
