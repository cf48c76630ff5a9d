//! Decides how long a read waits for a share before it asks another backend as well.

use std::time::Duration;

use parking_lot::Mutex;

/// The least wait before a further share is asked for in place of a slow one.
const MIN_DELAY: Duration = Duration::from_millis(250);
/// Hedges may add one byte for this many that reads need.
const BYTES_PER_HEDGED_BYTE: usize = 25;
/// The allowance of a process that has read nothing yet, and the most that it can save up.
const FIRST_ALLOWANCE: i64 = 1 << 20;
const MAX_ALLOWANCE: i64 = 8 << 20;
/// A hedge beyond the allowance waits this many times as long. It is not ruled out, because the
/// backend may never answer.
const PATIENCE_BEYOND_ALLOWANCE: u32 = 4;

/// What is known about the requests that a read waits for.
pub(super) struct Awaited {
    /// The bytes of each request.
    pub(super) bytes: usize,
    /// The longest time that their backends usually take for as many.
    pub(super) usual: Duration,
    /// The time that the read's last share took to arrive or, if none has, twice the time that the
    /// line needs for all that it is carrying. Shares that are all slow point to the line, where a
    /// further request only adds to the queue.
    pub(super) line: Duration,
}

/// The bytes that hedges may still fetch.
pub(super) struct Hedging(Mutex<i64>);

impl Hedging {
    pub(super) fn new() -> Self {
        Self(Mutex::new(FIRST_ALLOWANCE))
    }

    pub(super) fn delay(&self, awaited: &Awaited) -> Duration {
        let delay = MIN_DELAY + (3 * awaited.usual).max(awaited.line);
        if *self.0.lock() >= awaited.bytes as i64 {
            delay
        } else {
            delay * PATIENCE_BEYOND_ALLOWANCE
        }
    }

    pub(super) fn note_needed(&self, bytes: usize) {
        let mut allowance = self.0.lock();
        *allowance = (*allowance + (bytes / BYTES_PER_HEDGED_BYTE) as i64).min(MAX_ALLOWANCE);
    }

    pub(super) fn note_hedged(&self, bytes: usize) {
        let mut allowance = self.0.lock();
        *allowance = (*allowance - bytes as i64).max(-MAX_ALLOWANCE);
    }
}
