//! The budget for data in flight. It is split by use, so that no use can starve the one that it waits for.

use std::{sync::Arc, time::Duration};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Error, Result};

/// How long a request waits for memory before it is turned away.
const PATIENCE: Duration = Duration::from_secs(60);
/// What a busy process takes beside data: its code, its threads, SQLite's caches and the allocator's part-used pages.
const FIXED: u64 = 128 << 20;

#[derive(Clone)]
pub(crate) struct Memory {
    /// The little that each upload and read needs to move at all.
    pub(crate) streams: Budget,
    /// What makes them fast. No one waits for it, so slow clients who sit on it stop no one.
    pub(crate) ahead: Budget,
    /// Packs on their way to the backends.
    pub(crate) packs: Budget,
    pub(crate) upkeep: Budget,
}

impl Memory {
    pub(crate) fn new(total: u64) -> Self {
        let total = total.saturating_sub(FIXED).max(total / 3);
        let percent = |share: u64| {
            let kib = u32::try_from(total / 1024 * share / 100).unwrap_or(u32::MAX);
            Budget { free: Arc::new(Semaphore::new(kib as usize)), kib }
        };
        Self { streams: percent(30), ahead: percent(15), packs: percent(24), upkeep: percent(8) }
    }
}

/// One part of the budget. Clones share it.
#[derive(Clone)]
pub(crate) struct Budget {
    free: Arc<Semaphore>,
    kib: u32,
}

pub(crate) type Permit = OwnedSemaphorePermit;

impl Budget {
    pub(crate) fn total(&self) -> usize {
        self.kib as usize * 1024
    }

    /// Waits in line. Whoever asks for more than there is gets all of it.
    pub(crate) async fn take(&self, bytes: usize) -> Result<Permit> {
        self.free.clone().acquire_many_owned(self.kib_for(bytes)).await.map_err(|_| Error::Closed)
    }

    pub(crate) async fn take_or_refuse(&self, bytes: usize) -> Result<Permit> {
        let wait = tokio::time::timeout(PATIENCE, self.take(bytes));
        wait.await.map_err(|_| Error::Busy("too many transfers are under way".into()))?
    }

    pub(crate) fn try_take(&self, bytes: usize) -> Option<Permit> {
        (bytes <= self.total()).then(|| self.free.clone().try_acquire_many_owned(self.kib_for(bytes)).ok())?
    }

    fn kib_for(&self, bytes: usize) -> u32 {
        bytes.div_ceil(1024).min(self.kib as usize) as u32
    }
}
