//! Measures one direction of the line that all backends share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::pool::{Lane, Limit, Pool};

/// A transfer of up to this many bytes, all its shares together, is small: it does not queue behind
/// large ones, and its time says nothing about the line's speed.
pub(crate) const SMALL_TRANSFER: usize = 256 << 10;
/// A transfer that ends sooner may have spent its time on round trips. It shows that the line is
/// at least that fast, and never that it is slow.
const QUICK: Duration = Duration::from_secs(1);
/// After this long without a large transfer, a line that was fast has to prove it again.
const SPEED_LIFE: Duration = Duration::from_mins(15);
/// A line that has carried nothing large for this long is idle.
const PAUSE: Duration = Duration::from_secs(10);

pub(super) fn lane_for(bytes: usize) -> Lane {
    if bytes <= SMALL_TRANSFER {
        Lane::Express
    } else {
        Lane::Bulk
    }
}

pub(super) struct Gauge {
    /// The bytes a second that a line to providers is taken to carry until it is measured.
    guess: f64,
    state: Mutex<State>,
}

struct State {
    /// The large transfers under way, and their bytes.
    transfers: usize,
    bytes: usize,
    /// Seconds that run at 1/n of the true pace while n transfers share the line. What passes
    /// during a transfer is the time that it would have taken alone.
    shared_clock: f64,
    ticked: Instant,
    /// Bytes a second, and when they were last measured.
    speed: Option<(f64, Instant)>,
}

impl State {
    fn tick(&mut self) -> f64 {
        self.shared_clock += self.ticked.elapsed().as_secs_f64() / self.transfers.max(1) as f64;
        self.ticked = Instant::now();
        self.shared_clock
    }
}

impl Gauge {
    pub(super) fn new(guess: usize) -> Self {
        let state = State {
            transfers: 0,
            bytes: 0,
            shared_clock: 0.0,
            ticked: Instant::now(),
            speed: None,
        };
        Self {
            guess: guess as f64,
            state: Mutex::new(state),
        }
    }

    /// The bytes a second that the line carries. Folders count as fast until they prove slow.
    pub(super) fn speed(&self, pool: &Pool) -> f64 {
        match self.state.lock().speed {
            Some((speed, measured)) if measured.elapsed() < SPEED_LIFE => speed,
            _ if pool.is_local() => f64::INFINITY,
            Some((speed, _)) => speed.min(self.guess),
            None => self.guess,
        }
    }

    /// Like [`Gauge::speed`], but no more than `limit` allows.
    pub(super) fn speed_within(&self, pool: &Pool, limit: &Limit) -> f64 {
        let allowed = limit.bytes_per_s().unwrap_or(u64::MAX);
        self.speed(pool).min(allowed as f64)
    }

    /// Whether a large transfer is under way, or has ended within [`PAUSE`].
    pub(super) fn is_in_use(&self) -> bool {
        let state = self.state.lock();
        state.transfers > 0
            || state
                .speed
                .is_some_and(|(_, ended)| ended.elapsed() < PAUSE)
    }

    /// The time that the line needs for the large transfers under way.
    pub(super) fn backlog(&self, pool: &Pool) -> Duration {
        let bytes = self.state.lock().bytes;
        Duration::try_from_secs_f64(bytes as f64 / self.speed(pool)).unwrap_or_default()
    }

    /// Notes that a transfer of `bytes` starts now. Returns `None` for a small one.
    pub(super) fn begin(&self, bytes: usize) -> Option<Transfer<'_>> {
        if bytes <= SMALL_TRANSFER {
            return None;
        }
        let mut state = self.state.lock();
        let shared_start = state.tick();
        state.transfers += 1;
        state.bytes += bytes;
        Some(Transfer {
            gauge: self,
            bytes,
            start: Instant::now(),
            shared_start,
        })
    }
}

/// A large transfer under way. One that is dropped unfinished is not measured.
pub(super) struct Transfer<'a> {
    gauge: &'a Gauge,
    bytes: usize,
    start: Instant,
    shared_start: f64,
}

impl Transfer<'_> {
    /// Notes that the transfer has ended, and `moved` of its bytes have arrived.
    pub(super) fn finish(self, moved: usize) {
        let mut state = self.gauge.state.lock();
        let seconds = (state.tick() - self.shared_start).max(1e-6);
        let sample = moved.max(1) as f64 / seconds;
        let recent = state
            .speed
            .filter(|(_, measured)| measured.elapsed() < SPEED_LIFE);
        let speed = match recent {
            None => sample,
            Some((old, _)) if self.start.elapsed() < QUICK && sample < old => old,
            // The mean is of times and not of speeds, so that it follows a line that slows down
            // within one transfer, however fast the line was.
            Some((old, _)) if sample < 4.0 * old => 2.0 / (old.recip() + sample.recip()),
            Some(_) => sample / 2.0,
        };
        state.speed = Some((speed, Instant::now()));
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        let mut state = self.gauge.state.lock();
        state.tick();
        state.transfers -= 1;
        state.bytes -= self.bytes;
    }
}
