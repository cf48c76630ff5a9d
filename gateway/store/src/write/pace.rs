//! How much may wait for the line and be on it, given its speed and the memory.
//!
//! On a fast line, memory sets every size. On a slow one, sizes are a few seconds of the line's
//! time, so that a client whose body has arrived gets its reply well before its timeout.

use std::time::Duration;

use crate::{limits, memory::Budget, pool::Pool, room};

/// The line's time for one full pack.
const PACK_TIME: Duration = Duration::from_secs(5);
/// However slow the line, a full pack has this much. Every pack costs requests.
const MIN_PACK: usize = 256 << 10;

/// The size of a full pack. Three packs with their shares must fit in memory, and one pack's shares
/// must fit in the reserve that compaction uses when a quota is used up.
pub(crate) fn pack_bytes(memory: &Budget, pool: &Pool) -> usize {
    let per_kib = 1024 + 1024 * pool.code.n() / pool.code.k();
    let by_memory = memory.total() / 3 / per_kib * 1024;
    let reserve = room::smallest_reserve(pool);
    limits::PACK_BYTES
        .min(by_memory)
        .min(reserve as usize / 4 * 3 * pool.code.k())
}

/// Sizes in bytes of chunks, before coding.
#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// What the line carries in a second.
    pub(super) per_second: f64,
    /// What the line carries in [`PACK_TIME`].
    pub(super) load: usize,
    /// The size of a full pack.
    pub(super) pack: usize,
    /// The most that is on its way to the backends at once.
    pub(super) sending: usize,
    /// The memory for chunks that wait for the line.
    pub(super) waiting: usize,
}

impl Pace {
    /// Half of `memory` is for waiting chunks, and half for shares. `speed` is in bytes of shares a
    /// second.
    pub(super) fn new(memory: &Budget, pool: &Pool, speed: f64) -> Self {
        let efficiency = pool.code.k() as f64 / pool.code.n() as f64;
        let per_second = speed * efficiency;
        let load = ((per_second * PACK_TIME.as_secs_f64()) as usize).max(MIN_PACK);
        let half = memory.total() / 2;
        Self {
            per_second,
            load,
            pack: pack_bytes(memory, pool).min(load),
            // Two packs keep the line busy while one of them waits for its answers.
            sending: ((half as f64 * efficiency) as usize).min(load.saturating_mul(2)),
            waiting: half,
        }
    }

    /// Whether the line, and not the memory, limits how much may wait.
    pub(super) fn is_slow(&self) -> bool {
        self.load < self.waiting / 2
    }
}
