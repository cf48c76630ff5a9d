//! A TCP stream that reports its progress, buffers little of a body that is held back, and closes
//! without a reset.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep, sleep},
};

use super::activity::Activity;

/// How long a closing connection waits for more of a refused body.
const LINGER: Duration = Duration::from_secs(5);
/// A client starts to wait for its reply when its last byte is in a buffer, so all that buffers hold
/// has to cross a slow line within the client's timeout. For a client on this host, the kernel would
/// grow the receive buffer to many megabytes at the first burst. So that buffer is narrow until the
/// connection has brought [`PROOF_OF_SPEED`] bytes without being held back.
const NARROW_BUFFER: u32 = 64 << 10;
const WIDE_BUFFER: u32 = 2 << 20;
const PROOF_OF_SPEED: usize = 4 << 20;
/// The most that is read at once after a body has been held back.
const HELD_BACK_READ: usize = 32 << 10;
/// The most of a reply that the kernel keeps beyond what is on its way. Without this limit, each
/// client that does not read would tie up megabytes there.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 256 << 10;

pub(super) struct Socket {
    stream: TcpStream,
    activity: Arc<Activity>,
    lingering: Option<Pin<Box<Sleep>>>,
    /// Whether the client is on this host. Any other client's receive buffer follows its network,
    /// and a narrow one would slow it.
    is_local: bool,
    receive_buffer: Option<u32>,
    received: usize,
}

impl Socket {
    pub fn new(stream: TcpStream, activity: Arc<Activity>) -> Self {
        #[cfg(target_os = "linux")]
        if let Err(error) = SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES) {
            tracing::debug!("cannot limit a connection's unsent bytes: {error}");
        }
        let peer = stream.peer_addr();
        let mut socket = Self {
            is_local: peer.is_ok_and(|peer| peer.ip().to_canonical().is_loopback()),
            stream,
            activity,
            lingering: None,
            receive_buffer: None,
            received: 0,
        };
        socket.size_buffer(NARROW_BUFFER);
        socket
    }

    fn size_buffer(&mut self, bytes: u32) {
        if !self.is_local || self.receive_buffer.replace(bytes) == Some(bytes) {
            return;
        }
        if let Err(error) = SockRef::from(&self.stream).set_recv_buffer_size(bytes as usize) {
            tracing::debug!("cannot size a connection's receive buffer: {error}");
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.activity.held_back.load(Relaxed) {
            if self.received >= PROOF_OF_SPEED {
                self.size_buffer(WIDE_BUFFER);
            }
            let before = buffer.filled().len();
            ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
            self.received = self.received.saturating_add(buffer.filled().len() - before);
            return Poll::Ready(Ok(()));
        }
        self.size_buffer(NARROW_BUFFER);
        let room = buffer.remaining().min(HELD_BACK_READ);
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(room));
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut part))?;
        let read = part.filled().len();
        buffer.advance(read);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.activity.progressed.store(true, Relaxed);
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Closes without a TCP reset. Closing with unread data sends a reset, which can destroy the
    /// response in transit, and many clients read no response until they have sent their whole
    /// body. So this discards incoming data until the client closes or pauses, or the stall timeout
    /// ends the connection.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.lingering.is_none() {
            ready!(Pin::new(&mut this.stream).poll_shutdown(cx))?;
            this.lingering = this
                .activity
                .body_unread
                .load(Relaxed)
                .then(|| Box::pin(sleep(LINGER)));
        }
        let Some(timer) = &mut this.lingering else {
            return Poll::Ready(Ok(()));
        };
        let mut scratch = [0; 16 << 10];
        loop {
            let mut scratch = ReadBuf::new(&mut scratch);
            match Pin::new(&mut this.stream).poll_read(cx, &mut scratch) {
                Poll::Ready(Ok(())) if !scratch.filled().is_empty() => {
                    timer.as_mut().reset(Instant::now() + LINGER)
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => return timer.as_mut().poll(cx).map(Ok),
            }
        }
    }
}
