//! Names each request, for the client and the log alike.

use std::fmt;

use http::HeaderValue;

/// Sixteen hexadecimal digits, as in S3. It is in the extensions of every request.
///
/// Ids are never taken from the client, who could otherwise file lines under someone else's request.
#[derive(Clone, Copy, Debug)]
pub struct RequestId(u64);

impl RequestId {
    /// Random and not counted, since a count would tell one user how busy the others are.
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
