//! Serves one client's connection: TLS, then HTTP/1.1 or HTTP/2, until the client closes it or
//! stalls.

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::{BoxError, Router};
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
    activity::Activity,
    bodies::{RequestBody, ResponseBody},
    shared::Shared,
    socket::Socket,
};
use crate::{console, observe};

/// The most concurrent requests on one HTTP/2 connection.
const STREAMS: u32 = 128;
/// The most bytes of headers in an HTTP/2 request. In HTTP/1.1 the limit is the connection's
/// buffer, which is at least as large.
const HEADER_BYTES: u32 = 64 << 10;

type Answer = Result<Response<ResponseBody>, Infallible>;

/// An accepted client.
pub(super) struct Connection {
    pub peer: SocketAddr,
    pub routes: Router,
    /// The bytes that the connection may buffer in each direction.
    pub buffer: u32,
    pub shared: Arc<Shared>,
    pub activity: Arc<Activity>,
}

impl Connection {
    pub async fn serve(self, stream: TcpStream) -> Result<(), BoxError> {
        stream.set_nodelay(true)?;
        let socket = Socket::new(stream, Arc::clone(&self.activity));
        let Some(certificate) = &self.shared.tls else {
            return self.serve_http(socket).await;
        };
        let handshake = timeout(
            self.shared.limits.stall_timeout.0,
            certificate.acceptor().accept(socket),
        );
        let Some(stream) = self.shared.stopping.run_until_cancelled(handshake).await else {
            return Ok(());
        };
        self.serve_http(stream??).await
    }

    async fn serve_http(
        &self,
        io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<(), BoxError> {
        let mut protocols = auto::Builder::new(TokioExecutor::new());
        protocols
            .http1()
            .max_buf_size(self.buffer as usize)
            .header_read_timeout(None);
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
        // Each connection waits on a child token, so that connections do not contend for the
        // parent's lock.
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
        let activity = Arc::clone(&self.activity);
        let busy = activity.mark_busy();
        let limit = self.shared.limits.stall_timeout.0;
        let is_http1 = request.version() < Version::HTTP_2;
        let read = Arc::new(AtomicBool::new(request.body().is_end_stream()));
        let mut request = request
            .map(|body| RequestBody::new(body, Arc::clone(&read), limit, Arc::clone(&activity)));
        let Shared { proxies, tls, .. } = &*self.shared;
        let origin = proxies.origin(self.peer.ip(), tls.is_some(), request.headers());
        request.extensions_mut().insert(origin);
        let response = observe::layer().layer(self.routes.clone()).oneshot(request);
        async move {
            let mut response = response.await?;
            console::sandbox(&mut response);
            let is_unread = is_http1 && !read.load(Relaxed);
            if is_unread {
                activity.body_unread.store(true, Relaxed);
            }
            // With its body unread, the connection cannot carry another request. After a body that
            // was held back it should not: the client's send buffer only ever grows, and would hide
            // more and more of the next bodies.
            if is_unread || (is_http1 && activity.held_back.load(Relaxed)) {
                response
                    .headers_mut()
                    .insert(CONNECTION, HeaderValue::from_static("close"));
            }
            drop(busy);
            Ok(response.map(|body| ResponseBody::new(axum::body::Body::new(body), activity)))
        }
    }
}
