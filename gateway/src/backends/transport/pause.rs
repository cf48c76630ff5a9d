//! Keeps the wait that a provider asks for with `Retry-After`, for all requests to that provider.
//!
//! `object_store` ignores the header. A short wait is slept through. During a longer one, requests
//! fail without being sent, so the engine takes the backend for down and goes round it.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use http::{
    HeaderMap, StatusCode,
    header::{DATE, RETRY_AFTER},
};
use object_store::client::{HttpClient, HttpError, HttpRequest, HttpResponse, HttpService};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::error::failure;

/// The longest that a request is held back.
const SHORT_WAIT: Duration = Duration::from_secs(2);
/// The longest wait that is kept, so that one wrong header cannot take a backend away for days.
const LONGEST_WAIT: Duration = Duration::from_mins(15);

/// A client that sends nothing while its provider has asked it to wait.
#[derive(Debug)]
pub(super) struct PausingClient {
    client: HttpClient,
    until: Mutex<Instant>,
}

impl PausingClient {
    pub(super) fn new(client: HttpClient) -> Self {
        Self {
            client,
            until: Mutex::new(Instant::now()),
        }
    }

    fn wait_left(&self) -> Duration {
        self.until.lock().saturating_duration_since(Instant::now())
    }
}

#[async_trait]
impl HttpService for PausingClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let latest = Instant::now() + SHORT_WAIT;
        // The answer to another request may extend the wait meanwhile.
        while let left = self.wait_left()
            && !left.is_zero()
        {
            if *self.until.lock() > latest {
                return Err(failure(format!(
                    "the provider has asked for a pause in requests, which ends in {} s",
                    left.as_secs() + 1
                )));
            }
            sleep(left).await;
        }
        let response = self.client.execute(request).await?;
        let is_throttled = matches!(
            response.status(),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
        );
        if is_throttled && let Some(wait) = wait_asked(response.headers(), SystemTime::now()) {
            let mut until = self.until.lock();
            *until = (*until).max(Instant::now() + wait);
        }
        Ok(response)
    }
}

/// Reads `Retry-After`, which is a number of seconds or a date. A date counts from the server's own
/// clock if the response shows that.
fn wait_asked(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let asked = text(RETRY_AFTER).filter(|asked| !asked.is_empty())?;
    let wait = if asked.bytes().all(|byte| byte.is_ascii_digit()) {
        asked.parse().map_or(LONGEST_WAIT, Duration::from_secs)
    } else {
        let now = date(DATE).unwrap_or(now);
        date(RETRY_AFTER)?.duration_since(now).ok()?
    };
    Some(wait.min(LONGEST_WAIT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_seconds_or_a_date_and_has_a_cap() {
        let now = httpdate::parse_http_date("Thu, 01 Jan 2026 12:00:00 GMT").unwrap();
        let soon = "Thu, 01 Jan 2026 12:00:45 GMT";
        for (asked, date, seconds) in [
            ("30", None, Some(30)),
            ("0", None, Some(0)),
            ("86400", None, Some(900)),
            ("99999999999999999999999", None, Some(900)),
            (soon, None, Some(45)),
            (soon, Some("Thu, 01 Jan 2026 11:59:00 GMT"), Some(105)),
            (soon, Some("yesterday"), Some(45)),
            ("Fri, 31 Dec 9999 23:59:59 GMT", None, Some(900)),
            ("Thu, 01 Jan 2026 11:00:00 GMT", None, None),
            ("-5", None, None),
            ("", None, None),
        ] {
            let mut headers = HeaderMap::new();
            headers.insert(RETRY_AFTER, asked.parse().unwrap());
            headers.extend(date.map(|date| (DATE, date.parse().unwrap())));
            let expected = seconds.map(Duration::from_secs);
            assert_eq!(wait_asked(&headers, now), expected, "{asked}");
        }
    }
}
