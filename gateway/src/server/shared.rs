//! The state that all connections share.

use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::tls::Certificate;
use crate::{config::Server, origin::TrustedProxies};

pub(super) struct Shared {
    pub limits: Server,
    pub proxies: TrustedProxies,
    pub tls: Option<Certificate>,
    pub stopping: CancellationToken,
    /// The memory budget of the process, in bytes.
    pub memory: u64,
    pub connections: TaskTracker,
}

impl Shared {
    /// The buffer size for a new connection. Large buffers make uploads fast, so the first
    /// connections get the largest: the i-th gets 1/i of a 32nd of the memory budget. With the
    /// default budget, 256 connections get 49 MiB in all, and 1,024 get 97 MiB.
    pub fn next_buffer(&self) -> u32 {
        (self.memory / 32 / (self.connections.len() as u64 + 1)).clamp(64 << 10, 512 << 10) as u32
    }

    /// Closes idle connections, and waits for the others to finish their requests.
    pub async fn drain(&self) {
        self.stopping.cancel();
        self.connections.close();
        if tokio::time::timeout(self.limits.drain_timeout.0, self.connections.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                "{} connections outlasted server.drain_timeout and are cut off",
                self.connections.len()
            );
        }
    }
}
