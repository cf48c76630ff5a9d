//! The id that identifies a request in both its response and the log.

use std::{fmt, num::ParseIntError, str::FromStr};

use http::HeaderValue;

tokio::task_local! {
    static CURRENT: RequestId;
}

/// Sixteen hexadecimal digits, as in S3. It is in the extensions of every request.
///
/// An id is never taken from the client, which could otherwise attach log lines to someone else's
/// request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(u64);

impl RequestId {
    /// Ids are random, because a counter would tell one user how busy the others are.
    pub(super) fn new() -> Self {
        Self(rand::random())
    }

    /// The id of the request whose handler is running. A task that a handler spawns has none.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(|id| *id).ok()
    }

    /// Runs `work` with this id as the [`current`](Self::current) one.
    pub(super) fn in_scope<T>(self, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self, work)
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

impl FromStr for RequestId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}
