//! Binds the port, and accepts connections up to `server.max_connections`.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use axum::Router;
use http::{StatusCode, header};
use tokio::{net::TcpListener, sync::Semaphore};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{connection::Connection, shared::Shared, tls::Certificate};
use crate::{config::Config, origin::TrustedProxies};

/// How many connections beyond the limit are answered with a 503 at one time. Any more are closed
/// unanswered.
const MAX_REFUSALS: usize = 256;
/// How long a connection beyond the limit may stay open.
const REFUSAL_TIME: Duration = Duration::from_secs(5);
const SLOW_DOWN: &str = "<?xml version=\"1.0\" \
                         encoding=\"UTF-8\"?><Error><Code>SlowDown</Code><Message>The gateway has \
                         as many connections as server.max_connections allows.</Message></Error>";

/// A bound port. Dropping it refuses new connections and leaves the open ones alone.
pub struct Listener {
    socket: TcpListener,
    pub(super) shared: Arc<Shared>,
}

impl Listener {
    pub async fn bind(config: &Config) -> Result<Self> {
        let tls = config.tls.as_ref().map(Certificate::load).transpose()?;
        let socket = TcpListener::bind(&config.listen).await;
        let socket = socket.with_context(|| {
            format!("cannot listen on {} (--listen changes that)", config.listen)
        })?;
        // Shares, the cache and the catalog need descriptors too, and the usual soft limit is
        // 1,024.
        let wanted = config.server.max_connections as u64 * 4 + 1024;
        if let Some(limit) = rlimit::increase_nofile_limit(wanted)
            .ok()
            .filter(|limit| *limit < wanted)
        {
            tracing::warn!(
                "only {limit} files may be open, and server.max_connections calls for {wanted}"
            );
        }
        let stopping = CancellationToken::new();
        let connections = TaskTracker::new();
        let shared = Shared {
            limits: config.server.clone(),
            proxies: TrustedProxies::new(&config.server.trusted_proxies.0),
            tls,
            stopping,
            memory: config.memory.0,
            connections,
        };
        Ok(Self {
            socket,
            shared: Arc::new(shared),
        })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    pub(super) async fn accept(self, routes: Router) -> Infallible {
        let permits = Arc::new(Semaphore::new(self.shared.limits.max_connections));
        let refusal_permits = Arc::new(Semaphore::new(MAX_REFUSALS));
        let headers = [
            (header::CONTENT_TYPE, "application/xml"),
            (header::CONNECTION, "close"),
        ];
        let refusal = Router::new()
            .fallback(async move || (StatusCode::SERVICE_UNAVAILABLE, headers, SLOW_DOWN));
        // Turns handlers into services now, rather than for each request.
        let routes = routes.with_state(());
        loop {
            let (stream, peer) = match self.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let (permit, routes, time) = match Arc::clone(&permits).try_acquire_owned() {
                Ok(permit) => (permit, routes.clone(), Duration::MAX),
                Err(_) => match Arc::clone(&refusal_permits).try_acquire_owned() {
                    Ok(permit) => (permit, refusal.clone(), REFUSAL_TIME),
                    Err(_) => continue,
                },
            };
            let buffer = self.shared.next_buffer();
            let shared = Arc::clone(&self.shared);
            let serve = Connection {
                peer,
                routes,
                buffer,
                shared,
                activity: Arc::default(),
            }
            .serve(stream);
            self.shared.connections.spawn(async move {
                if let Ok(Err(error)) = tokio::time::timeout(time, serve).await {
                    tracing::debug!(%peer, "a connection ended: {error}");
                }
                drop(permit);
            });
        }
    }
}
