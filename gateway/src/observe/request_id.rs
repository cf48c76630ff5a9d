//! The id that identifies a request in both its response and the log.

use std::fmt;

use http::HeaderValue;

/// Sixteen hexadecimal digits, as in S3. It is in the extensions of every request.
///
/// An id is never taken from the client, which could otherwise attach log lines to someone else's
/// request.
#[derive(Clone, Copy, Debug)]
pub struct RequestId(u64);

impl RequestId {
    /// Ids are random, because a counter would tell one user how busy the others are.
    pub(super) fn new() -> Self {
        Self(rand::random())
    }

    pub(super) fn header(self) -> HeaderValue {
        HeaderValue::try_from(self.to_string()).expect("hexadecimal digits are a valid header")
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016X}", self.0)
    }
}
