//! Pauses between the attempts of a request that failed.
//!
//! `backon` supplies the schedule of pauses. The callers keep their own loops, because its
//! `Retryable` cannot restart the schedule when an attempt made progress. Its jitter is not used
//! either: that lengthens a pause to as much as twice, and `--retries` promises pauses of at most
//! 30 seconds.

use std::time::Duration;

use anyhow::{Error, Result};
use backon::{BackoffBuilder, ExponentialBuilder};

use super::errors::{GaveUp, is_transient};
use crate::terminal::print_error;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// The user is told of the error before the first pause of this length, so that the wait does not
/// look like a hang.
const NOTICEABLE_PAUSE: Duration = Duration::from_secs(4);

pub struct Backoff {
    schedule: ExponentialBuilder,
    pauses: <ExponentialBuilder as BackoffBuilder>::Backoff,
    progress: u64,
}

impl Backoff {
    pub fn new(retries: u32) -> Self {
        let schedule = ExponentialBuilder::new()
            .with_min_delay(FIRST_PAUSE)
            .with_max_delay(LONGEST_PAUSE)
            .with_max_times(retries as usize);
        Self {
            schedule,
            pauses: schedule.build(),
            progress: 0,
        }
    }

    /// Waits before the next attempt. Fails if `error` is permanent, or if the retries are used up.
    ///
    /// `progress` is how far the transfer has come. Whenever it grows, the retries are counted from
    /// zero again.
    pub async fn pause(&mut self, error: Error, progress: u64) -> Result<()> {
        let pause = self.next_pause(error, progress)?;
        // The jitter keeps transfers that failed together from retrying together.
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.75..1.0))).await;
        Ok(())
    }

    fn next_pause(&mut self, error: Error, progress: u64) -> Result<Duration> {
        if !is_transient(&error) {
            return Err(error);
        }
        if progress > self.progress {
            self.progress = progress;
            self.pauses = self.schedule.build();
        }
        let pause = self
            .pauses
            .next()
            .ok_or_else(|| GaveUp(format!("{error:#}")))?;
        if (NOTICEABLE_PAUSE..2 * NOTICEABLE_PAUSE).contains(&pause) {
            print_error(&format!("{error:#}; still trying"));
        }
        Ok(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::errors::{CutShort, Replaced};

    /// The pauses in milliseconds, until the backoff gives up.
    fn pauses(backoff: &mut Backoff, progress: u64) -> Vec<u128> {
        std::iter::from_fn(|| backoff.next_pause(CutShort.into(), progress).ok())
            .map(|pause| pause.as_millis())
            .collect()
    }

    #[test]
    fn pauses_double_up_to_the_longest_until_the_retries_are_used_up() {
        let mut backoff = Backoff::new(10);
        assert_eq!(
            pauses(&mut backoff, 0),
            [
                250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000, 30_000
            ]
        );
        assert!(
            backoff
                .next_pause(CutShort.into(), 0)
                .unwrap_err()
                .is::<GaveUp>()
        );
        assert!(pauses(&mut Backoff::new(0), 0).is_empty());
    }

    #[test]
    fn only_new_progress_restarts_the_schedule() {
        let mut backoff = Backoff::new(2);
        assert_eq!(pauses(&mut backoff, 5), [250, 500]);
        assert!(pauses(&mut backoff, 5).is_empty());
        assert_eq!(pauses(&mut backoff, 6), [250, 500]);
    }

    #[test]
    fn a_permanent_error_is_not_retried() {
        assert!(
            Backoff::new(10)
                .next_pause(Replaced.into(), 0)
                .unwrap_err()
                .is::<Replaced>()
        );
    }
}
