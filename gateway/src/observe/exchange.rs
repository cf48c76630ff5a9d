//! One request and its response, as the log and the metrics record them.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use http::{Method, Request, StatusCode, Uri};
use tracing::{Level, Span, field};

use super::{
    RequestId, failures,
    request_metrics::{self, Api},
};
use crate::origin::Origin;

/// The status that is logged for a request that got no response, usually because its client left.
/// nginx uses the same number.
const ABANDONED: u16 = 499;

/// Enough for the longest bucket and key, all percent-encoded.
const LOGGED_PATH_BYTES: usize = 3200;

/// One request and its response. It is logged and counted when dropped, so exactly once however the
/// request ends.
pub struct Exchange {
    pub id: RequestId,
    /// Adds the request id to every event that is logged while the request is served.
    span: Span,
    /// Bytes of the response's body so far.
    pub sent: u64,
    /// Why the body broke off after its status had gone out.
    failure: Option<String>,
    client: IpAddr,
    method: &'static str,
    uri: Uri,
    began: Instant,
    answer: Option<(StatusCode, Duration)>,
}

impl Exchange {
    pub fn begin<B>(request: &Request<B>) -> Self {
        let id = RequestId::new();
        Self {
            id,
            // The span has the error level, so that no log level filters the id out.
            span: tracing::error_span!("request", request_id = %id),
            sent: 0,
            failure: None,
            client: Origin::of(request.extensions()).address,
            method: method_label(request.method()),
            uri: request.uri().clone(),
            began: Instant::now(),
            answer: None,
        }
    }

    /// Runs `work` as a part of this request.
    pub fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        self.span.in_scope(|| self.id.in_scope(work))
    }

    pub fn broke_off(&mut self, cause: String) {
        failures::remember(self.id, &cause);
        self.failure = Some(cause);
    }

    pub fn answered(&mut self, status: StatusCode) {
        self.answer = Some((status, self.began.elapsed()));
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let elapsed = self.began.elapsed();
        let (status, wait) = self.answer.map_or((ABANDONED, elapsed), |(status, wait)| {
            (status.as_u16(), wait)
        });
        let api = Api::of(self.uri.path());
        request_metrics::record(api, self.method, status, wait);
        if self.failure.is_some() {
            request_metrics::record_broken_response();
        }

        macro_rules! log {
            ($level:expr) => {
                tracing::event!(
                    target: "strew::request",
                    parent: None,
                    $level,
                    request_id = %self.id,
                    client = %self.client,
                    method = self.method,
                    path = loggable(self.uri.path()),
                    status,
                    sent_bytes = self.sent,
                    duration_ms = elapsed.as_micros() as f64 / 1e3,
                    error = self.failure.as_deref().map(field::debug),
                    "request",
                )
            };
        }
        if status >= 500 || self.failure.is_some() {
            log!(Level::WARN);
        } else if status < 400 && is_polled(api, self.method, self.uri.path()) {
            log!(Level::DEBUG);
        } else {
            log!(Level::INFO);
        }
    }
}

/// Maps unknown methods to "other", so that clients cannot create label values.
fn method_label(method: &Method) -> &'static str {
    let known = ["GET", "PUT", "HEAD", "POST", "DELETE", "PATCH", "OPTIONS"];
    known
        .into_iter()
        .find(|name| method == name)
        .unwrap_or("other")
}

/// Whether monitors or an open console send this request every few seconds. Such requests would
/// drown the log.
fn is_polled(api: Api, method: &str, path: &str) -> bool {
    api == Api::Other || (method == "GET" && path.starts_with("/_strew/v1/admin/"))
}

/// The part of a path that is safe to log. It stays percent-encoded, and ends before an encoded
/// `?`, because what follows may be the signature of a link that a mail program has mangled.
fn loggable(path: &str) -> &str {
    let query = path
        .as_bytes()
        .windows(3)
        .position(|bytes| bytes.eq_ignore_ascii_case(b"%3F"));
    &path[..path.floor_char_boundary(query.unwrap_or(path.len()).min(LOGGED_PATH_BYTES))]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logged_path_is_bounded_and_holds_no_mangled_query() {
        assert_eq!(loggable("/photos/a%20b.jpg"), "/photos/a%20b.jpg");
        assert_eq!(
            loggable("/photos/a.jpg%3fX-Amz-Signature=0123"),
            "/photos/a.jpg"
        );
        assert_eq!(
            loggable(&format!("/{}", "é".repeat(5000))).len(),
            LOGGED_PATH_BYTES - 1
        );
    }
}
