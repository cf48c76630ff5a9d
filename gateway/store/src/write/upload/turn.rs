//! The time for which an upload has memory.

use std::sync::Arc;

use tokio::time::Instant;

use crate::memory::Permit;

pub(super) struct Turn {
    /// The memory for two small buffers.
    pub(super) memory: Permit,
    pub(super) began: Instant,
    /// Makes the rounds of the MD5 wait for this upload.
    pub(super) _md5_lane: Arc<()>,
}
