//! The memory budget for data in flight. Each use has its own part, so that a stage cannot take the
//! memory of a later stage that it is waiting for.

use std::{sync::Arc, time::Duration};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Error, Result};

/// How long a request waits for memory before it is turned away.
const WAIT_LIMIT: Duration = Duration::from_secs(60);
/// What a busy process needs besides data in flight: code, threads, SQLite's caches and the
/// allocator's partly used pages.
const FIXED_OVERHEAD: u64 = 128 << 20;

#[derive(Clone)]
pub(crate) struct Memory {
    /// The minimum buffers that each upload and read needs to make progress.
    pub(crate) streams: Budget,
    /// Extra buffers that let uploads and reads work ahead. A read waits for this budget only
    /// while other fetches are about to free it, so slow clients that hold it block no one.
    pub(crate) ahead: Budget,
    /// Packs on their way to the backends.
    pub(crate) packs: Budget,
    /// Shares that are still on their way to a slow backend after their write has returned.
    pub(crate) late: Budget,
    /// Shares and packs that upkeep jobs work on.
    pub(crate) upkeep: Budget,
}

impl Memory {
    pub(crate) fn new(total: u64) -> Self {
        let total = total.saturating_sub(FIXED_OVERHEAD).max(total / 3);
        let percent = |share: u64| {
            let kib = u32::try_from(total / 1024 * share / 100).unwrap_or(u32::MAX);
            Budget {
                free: Arc::new(Semaphore::new(kib as usize)),
                kib,
            }
        };
        Self {
            streams: percent(30),
            ahead: percent(15),
            packs: percent(24),
            late: percent(4),
            upkeep: percent(8),
        }
    }
}

/// One part of the budget. Clones share it.
#[derive(Clone)]
pub(crate) struct Budget {
    /// One permit per KiB.
    free: Arc<Semaphore>,
    /// The size of this budget.
    kib: u32,
}

pub(crate) type Permit = OwnedSemaphorePermit;

impl Budget {
    pub(crate) fn total(&self) -> usize {
        self.kib as usize * 1024
    }

    /// A separate budget of half the size, for a part that splits this budget between two uses.
    pub(crate) fn half(&self) -> Self {
        let kib = self.kib / 2;
        Self {
            free: Arc::new(Semaphore::new(kib as usize)),
            kib,
        }
    }

    /// Waits, first come first served, until `bytes` are free. A request for more than the whole
    /// budget gets the whole budget.
    pub(crate) async fn take(&self, bytes: usize) -> Result<Permit> {
        self.free
            .clone()
            .acquire_many_owned(self.kib_for(bytes))
            .await
            .map_err(|_| Error::Closed)
    }

    /// Like [`Budget::take`], but fails with [`Error::Busy`] after [`WAIT_LIMIT`].
    pub(crate) async fn take_or_refuse(&self, bytes: usize) -> Result<Permit> {
        let wait = tokio::time::timeout(WAIT_LIMIT, self.take(bytes));
        wait.await
            .map_err(|_| Error::Busy("too many transfers are under way".into()))?
    }

    /// Takes `bytes` only if they are free now.
    pub(crate) fn try_take(&self, bytes: usize) -> Option<Permit> {
        if bytes > self.total() {
            return None;
        }
        self.free
            .clone()
            .try_acquire_many_owned(self.kib_for(bytes))
            .ok()
    }

    fn kib_for(&self, bytes: usize) -> u32 {
        bytes.div_ceil(1024).min(self.kib as usize) as u32
    }
}
