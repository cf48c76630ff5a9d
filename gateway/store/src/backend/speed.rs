//! How long a backend's requests take.

use std::time::Duration;

use tokio::time::Instant;

/// Below this size, a request's time is all latency.
const SMALL_REQUEST: usize = 128 << 10;
/// An average says what is usual once it has this many samples.
const ENOUGH_SAMPLES: u32 = 3;
/// An average says what is usual for this long after its last sample. So a backend that is passed
/// over for being slow gets another try.
const SAMPLE_LIFE: Duration = Duration::from_mins(5);

/// The recent speed of a backend's reads, or of its writes.
#[derive(Default)]
pub(super) struct Speed {
    /// Seconds for a small request.
    latency: Average,
    /// Further seconds for each byte of a large request.
    per_byte: Average,
}

/// A moving average.
#[derive(Default)]
struct Average {
    value: f64,
    samples: u32,
    sampled: Option<Instant>,
}

impl Speed {
    pub(super) fn note(&mut self, bytes: usize, took: Duration) {
        let seconds = took.as_secs_f64();
        if bytes < SMALL_REQUEST {
            self.latency.add(seconds);
        } else {
            let transfer = (seconds - self.latency.value).max(0.0);
            self.per_byte.add(transfer / bytes as f64);
        }
    }

    /// The expected time for `bytes`.
    pub(super) fn time(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(self.latency.value + self.per_byte.value * bytes as f64)
    }

    /// Like [`Speed::time`], but only if several requests of about this size, one of them recent,
    /// back the figure.
    pub(super) fn usual_time(&self, bytes: usize) -> Option<Duration> {
        let average = if bytes < SMALL_REQUEST {
            &self.latency
        } else {
            &self.per_byte
        };
        let is_usual =
            average.samples >= ENOUGH_SAMPLES && average.sampled?.elapsed() < SAMPLE_LIFE;
        is_usual.then(|| self.time(bytes))
    }

    pub(super) fn bytes_per_s(&self) -> Option<f64> {
        (self.per_byte.value > 0.0).then(|| self.per_byte.value.recip())
    }
}

impl Average {
    fn add(&mut self, sample: f64) {
        if self.value == 0.0 {
            self.value = sample;
        } else {
            self.value += (sample - self.value) / 4.0;
        }
        self.samples = self.samples.saturating_add(1);
        self.sampled = Some(Instant::now());
    }
}
