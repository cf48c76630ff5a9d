//! The gateway's connection to the internet, which all providers share.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Connections take turns on a line, this many bytes at a time.
pub(super) const SLICE: usize = 8 << 10;
/// A thread that wakes this much too late loses none of the line's capacity.
const SLACK: Duration = Duration::from_millis(20);

pub struct Link {
    pub up: Line,
    pub down: Line,
}

impl Link {
    /// Speeds are in bytes a second. `None` is no limit.
    pub fn new(up: Option<f64>, down: Option<f64>) -> Self {
        Self {
            up: Line::new(up),
            down: Line::new(down),
        }
    }
}

/// One direction of a [`Link`].
pub struct Line {
    speed: Option<f64>,
    busy_until: Mutex<Instant>,
    carried: AtomicU64,
}

impl Line {
    fn new(speed: Option<f64>) -> Self {
        Self {
            speed,
            busy_until: Mutex::new(Instant::now()),
            carried: AtomicU64::new(0),
        }
    }

    /// All bytes so far, HTTP heads and abandoned requests included.
    pub fn carried(&self) -> u64 {
        self.carried.load(Relaxed)
    }

    pub(super) fn is_limited(&self) -> bool {
        self.speed.is_some()
    }

    /// Waits until the line has carried `bytes`, after all that was given to it before.
    pub(super) fn carry(&self, bytes: usize) {
        let done = self.reserve(bytes, Instant::now());
        thread::sleep(done.saturating_duration_since(Instant::now()));
        self.carried.fetch_add(bytes as u64, Relaxed);
    }

    /// Queues `bytes` at the time `now`, and returns when they will have passed.
    pub(super) fn reserve(&self, bytes: usize, now: Instant) -> Instant {
        let Some(speed) = self.speed else {
            return now;
        };
        let mut busy_until = self.busy_until.lock();
        let start = (*busy_until).max(now - SLACK);
        *busy_until = start + Duration::from_secs_f64(bytes as f64 / speed);
        *busy_until
    }
}
