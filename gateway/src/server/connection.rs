//! Serves one client's connection: TLS, then HTTP/1.1 or HTTP/2, until the client closes it or
//! stalls, or another client takes its place.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use axum::BoxError;
use futures::future::BoxFuture;
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::{sleep, timeout},
};

use super::{
    buffers::{Rationed, WIDE_READ},
    request::Client,
    socket::Socket,
};
use crate::admission::Crowded;

/// The most concurrent requests on one HTTP/2 connection.
const STREAMS: u32 = 128;
/// The most bytes of a request's head.
const HEAD_BYTES: usize = 64 << 10;
/// The most that an HTTP/2 stream may send ahead, in a connection whose window allows more.
const STREAM_WINDOW: u32 = 512 << 10;
/// The most that TLS keeps encrypted and unsent: one record.
const TLS_BUFFER: usize = 16 << 10;
/// How long a connection stays open that there is no memory for. Its requests are refused.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

type Ended = Result<(), BoxError>;

pub(super) async fn serve(client: Client, stream: TcpStream) -> Ended {
    let activity = Arc::clone(&client.activity);
    let served = async {
        stream.set_nodelay(true)?;
        let stopping = client.shared.stopping.child_token();
        let begin = timeout(client.shared.limits.stall_timeout.0, begin(client, stream));
        // The handshake takes more memory than the connection after it, so each has its own box.
        match Box::pin(stopping.run_until_cancelled(begin)).await {
            Some(connection) => connection??.await,
            None => Ok(()),
        }
    };
    let served = activity.displaced.run_until_cancelled(served).await;
    served.unwrap_or_else(|| Err("another client has taken its place".into()))
}

/// Finds out the protocol, and returns the future that serves the connection.
async fn begin(client: Client, stream: TcpStream) -> Result<BoxFuture<'static, Ended>, BoxError> {
    let Some(certificate) = &client.shared.tls else {
        let is_http2 = starts_as_http2(&stream).await?;
        let socket = Socket::new(stream, Arc::clone(&client.activity));
        return Ok(serve_http(client, socket, is_http2));
    };
    let socket = Socket::new(stream, Arc::clone(&client.activity));
    let mut stream = Box::new(Box::pin(certificate.acceptor().accept(socket)).await?);
    let (_, session) = stream.get_mut();
    session.set_buffer_limit(Some(TLS_BUFFER));
    let is_http2 = session.alpn_protocol() == Some(b"h2");
    Ok(serve_http(client, stream, is_http2))
}

/// Whether a connection without TLS begins with the preface of HTTP/2.
async fn starts_as_http2(stream: &TcpStream) -> std::io::Result<bool> {
    const START: &[u8; 4] = b"PRI ";
    loop {
        let mut start = [0; START.len()];
        let count = stream.peek(&mut start).await?;
        if count == 0 || count == START.len() || !START.starts_with(&start[..count]) {
            return Ok(start == *START);
        }
        // What is peeked at stays readable, so there is no event to wait for.
        sleep(Duration::from_millis(100)).await;
    }
}

fn serve_http(
    client: Client,
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    is_http2: bool,
) -> BoxFuture<'static, Ended> {
    match is_http2 {
        true => Box::pin(serve_http2(client, io)),
        false => Box::pin(serve_http1(client, io)),
    }
}

async fn serve_http1(client: Client, io: impl AsyncRead + AsyncWrite + Unpin + 'static) -> Ended {
    let io = TokioIo::new(Rationed::new(io, &client.buffers, &client.activity));
    let connection = pin!(
        http1::Builder::new()
            .max_buf_size(WIDE_READ)
            .max_header_size(HEAD_BYTES)
            .header_read_timeout(None)
            .serve_connection(io, service_fn(|request| client.answer(request)))
    );
    drive(&client, connection, http1::Connection::graceful_shutdown).await
}

async fn serve_http2(
    mut client: Client,
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Ended {
    let memory = client.buffers.begin_http2();
    if memory.is_none() {
        client.refusal = Some(Crowded::Memory);
    }
    let window = client.buffers.choose_window();
    let mut connection = pin!(
        http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(STREAMS)
            .max_header_list_size(HEAD_BYTES as u32)
            .max_frame_size((window / 16).max(16 << 10))
            .initial_stream_window_size(window.min(STREAM_WINDOW))
            .initial_connection_window_size(window)
            .serve_connection(
                TokioIo::new(io),
                service_fn(|request| client.answer(request))
            )
    );
    if memory.is_none() {
        return Ok(timeout(REFUSAL_TIME, &mut connection).await??);
    }
    drive(&client, connection, http2::Connection::graceful_shutdown).await
}

/// Runs a connection until it ends or stalls. When the gateway stops, `shut_down` lets the requests
/// under way finish.
async fn drive<C: Future<Output = hyper::Result<()>>>(
    client: &Client,
    mut connection: Pin<&mut C>,
    shut_down: fn(Pin<&mut C>),
) -> Ended {
    // Each connection waits on a child token, so that connections do not contend for the parent's
    // lock.
    let closing = client.shared.stopping.child_token();
    let limit = client.shared.limits.stall_timeout.0;
    let mut watch = pin!(client.activity.stalled(limit));
    tokio::select! {
        biased;
        ended = &mut connection => return Ok(ended?),
        () = &mut watch => return Err("the client is idle or has stalled".into()),
        () = closing.cancelled() => shut_down(connection.as_mut()),
    }
    tokio::select! {
        ended = connection => Ok(ended?),
        () = watch => Err("the client has stalled".into()),
    }
}
