//! Which failures pass, and how long to wait for that.

use std::time::Duration;

use anyhow::{Error, Result};

use super::errors::{GaveUp, is_transient};
use crate::terminal::print_error;

pub struct Backoff {
    retries: u32,
    failures: u32,
    progress: u64,
}

impl Backoff {
    pub fn new(retries: u32) -> Self {
        Self { retries, failures: 0, progress: 0 }
    }

    /// Pauses before the next attempt, or gives the error back. Failures count only while `progress` does not grow.
    pub async fn pause(&mut self, error: Error, progress: u64) -> Result<()> {
        if !is_transient(&error) {
            return Err(error);
        }
        if progress > self.progress {
            (self.failures, self.progress) = (0, progress);
        }
        if self.failures >= self.retries {
            return Err(GaveUp(format!("{error:#}")).into());
        }
        // Brief hitches are not worth a word, but a long silence would look like a hang.
        if self.failures == 4 {
            print_error(&format!("{error:#}; still trying"));
        }
        let pause = Duration::from_millis(250 << self.failures.min(7)).min(Duration::from_secs(30));
        self.failures += 1;
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.75..1.0))).await;
        Ok(())
    }
}
