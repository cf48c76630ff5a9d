//! One client's connection: TLS, HTTP/1.1 or HTTP/2, and the watch for a client that has stopped taking part.

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{BoxError, Router, extract::ConnectInfo};
use http::{HeaderValue, Request, Response, Version, header::CONNECTION};
use http_body::Body;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::timeout,
};
use tower::{Layer, ServiceExt};

use super::{
    bodies::{RequestBody, ResponseBody},
    listener::Shared,
    socket::Socket,
};
use crate::observe;

/// Requests at once on one HTTP/2 connection.
const STREAMS: u32 = 128;
/// Bytes in a request's headers. HTTP/1.1 allows as many as the connection's buffer holds, which is no fewer.
const HEADER_BYTES: u32 = 64 << 10;

type Answer = Result<Response<ResponseBody>, Infallible>;

/// Whose turn it is on a connection.
#[derive(Default)]
pub(super) struct Activity {
    /// Requests and responses on which the client waits for the gateway.
    busy: AtomicUsize,
    /// Set by every write and at the end of each turn; cleared by the watch.
    pub moved: AtomicBool,
    /// Whether the client may still be sending a body that nobody will read.
    pub unread: AtomicBool,
}

/// While one exists, the client is not the one who stalls.
pub(super) struct Turn(Arc<Activity>);

impl Activity {
    pub fn take_turn(self: &Arc<Self>) -> Turn {
        self.busy.fetch_add(1, Relaxed);
        Turn(Arc::clone(self))
    }

    /// Ends once it has been the client's turn for `limit` with nothing sent to it. That covers an idle connection,
    /// headers that never end, and a response that is not read, at no cost of a timer for each request.
    async fn stalled(&self, limit: Duration) {
        let mut quiet_quarters = 0;
        while quiet_quarters < 4 {
            tokio::time::sleep(limit / 4).await;
            let alive = self.busy.load(Relaxed) > 0 || self.moved.swap(false, Relaxed);
            quiet_quarters = if alive { 0 } else { quiet_quarters + 1 };
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.moved.store(true, Relaxed);
        self.0.busy.fetch_sub(1, Relaxed);
    }
}

/// An accepted client.
pub(super) struct Connection {
    pub peer: SocketAddr,
    pub routes: Router,
    /// Bytes that it may buffer in each direction.
    pub buffer: u32,
    pub shared: Arc<Shared>,
    pub activity: Arc<Activity>,
}

impl Connection {
    pub async fn serve(self, stream: TcpStream) -> Result<(), BoxError> {
        stream.set_nodelay(true)?;
        let socket = Socket::new(stream, Arc::clone(&self.activity));
        let Some(certificate) = &self.shared.tls else { return self.speak(socket).await };
        let handshake = timeout(self.shared.limits.stall_timeout.0, certificate.acceptor().accept(socket));
        let Some(stream) = self.shared.stopping.run_until_cancelled(handshake).await else { return Ok(()) };
        self.speak(stream??).await
    }

    async fn speak(&self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<(), BoxError> {
        let mut protocols = auto::Builder::new(TokioExecutor::new());
        protocols.http1().max_buf_size(self.buffer as usize).header_read_timeout(None);
        protocols
            .http2()
            .max_concurrent_streams(STREAMS)
            .max_header_list_size(HEADER_BYTES)
            .max_frame_size(self.buffer / 4)
            .max_send_buf_size(self.buffer as usize / 4)
            .initial_stream_window_size(self.buffer)
            .initial_connection_window_size(self.buffer * 4);
        let service = service_fn(|request| self.answer(request));
        let mut connection = pin!(protocols.serve_connection(TokioIo::new(io), service));
        // A token of its own, so that connections do not contend for one lock.
        let closing = self.shared.stopping.child_token();
        let mut watch = pin!(self.activity.stalled(self.shared.limits.stall_timeout.0));
        tokio::select! {
            biased;
            ended = &mut connection => return ended,
            () = &mut watch => return Err("the client is idle or has stalled".into()),
            () = closing.cancelled() => connection.as_mut().graceful_shutdown(),
        }
        tokio::select! {
            ended = connection => ended,
            () = watch => Err("the client has stalled".into()),
        }
    }

    fn answer(&self, request: Request<Incoming>) -> impl Future<Output = Answer> + use<> {
        let (turn, limit) = (self.activity.take_turn(), self.shared.limits.stall_timeout.0);
        let is_http1 = request.version() < Version::HTTP_2;
        let read = Arc::new(AtomicBool::new(request.body().is_end_stream()));
        let mut request = request.map(|body| RequestBody::new(body, Arc::clone(&read), limit));
        request.extensions_mut().insert(ConnectInfo(self.peer));
        let response = observe::layer().layer(self.routes.clone()).oneshot(request);
        async move {
            let mut response = response.await?;
            if is_http1 && !read.load(Relaxed) {
                // The connection cannot carry another request, and a client that is not told would try one.
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                turn.0.unread.store(true, Relaxed);
            }
            Ok(response.map(|body| ResponseBody::new(axum::body::Body::new(body), Arc::clone(&turn.0))))
        }
    }
}
