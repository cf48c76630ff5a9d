//! Which failures pass, and how long to wait for that.

use std::time::Duration;

use anyhow::{Error, Result};
use http::StatusCode;

/// The gateway, or a proxy before it, said no.
#[derive(Debug, thiserror::Error)]
#[error("{detail} ({status})")]
pub struct Refusal {
    pub status: StatusCode,
    /// Empty if the answer was not the gateway's.
    pub code: String,
    pub detail: String,
}

/// A response ended before its length.
#[derive(Debug, thiserror::Error)]
#[error("the response ended early")]
pub struct CutShort;

#[derive(Debug, thiserror::Error)]
#[error("the object was replaced while it was being read")]
pub struct Replaced;

/// The retries are used up. There is no point in trying further files.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct GaveUp(String);

/// Whether what was asked for is gone, has changed, or is out of reach.
pub fn is_stale(error: &Error) -> bool {
    let stale = |refusal: &Refusal| matches!(refusal.status.as_u16(), 403 | 404) || refusal.code == "no_such_chunk";
    error.is::<Replaced>() || error.downcast_ref().is_some_and(stale)
}

/// Turns [`is_stale`] errors into `None`.
pub fn if_there<T>(outcome: Result<T>) -> Result<Option<T>> {
    outcome.map(Some).or_else(|error| if is_stale(&error) { Ok(None) } else { Err(error) })
}

fn passes(error: &Error) -> bool {
    match error.downcast_ref::<Refusal>() {
        Some(Refusal { status, code, .. }) if code.is_empty() => matches!(status.as_u16(), 408 | 429 | 500 | 502..=504),
        Some(Refusal { code, .. }) => {
            ["unavailable", "invalid_token", "incomplete_body", "offset_mismatch", "interrupted", "no_such_upload"]
                .contains(&code.as_str())
        }
        None => error.is::<CutShort>() || error.downcast_ref::<reqwest::Error>().is_some_and(|it| !it.is_builder()),
    }
}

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
        if !passes(&error) {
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
            super::complain(&format!("{error:#}; still trying"));
        }
        let pause = Duration::from_millis(250 << self.failures.min(7)).min(Duration::from_secs(30));
        self.failures += 1;
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.75..1.0))).await;
        Ok(())
    }
}
