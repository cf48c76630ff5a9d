//! The state that all connections share.

use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::tls::Certificate;
use crate::{
    admission::{Admission, Plan},
    config::Server,
    origin::TrustedProxies,
};

pub(super) struct Shared {
    pub limits: Server,
    pub proxies: TrustedProxies,
    pub tls: Option<Certificate>,
    pub stopping: CancellationToken,
    pub plan: Plan,
    pub admission: Admission,
    pub connections: TaskTracker,
}

impl Shared {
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
