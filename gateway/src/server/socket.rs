//! A TCP stream that reports its progress, buffers little of a body that is held back, and closes
//! without a reset.

use std::{
    io::{self, IoSlice},
    os::fd::AsFd,
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpSocket, TcpStream},
    time::{Instant, Sleep, sleep},
};

use super::activity::Activity;

/// How long a closing connection waits for more of a refused body.
const LINGER: Duration = Duration::from_secs(5);
/// The most that is read at once, and the kernel's receive buffer, once a body has been held back.
/// A client starts to wait for its reply when its last byte is in a buffer, so all that buffers
/// hold has to cross the slow line within the client's timeout.
const HELD_BACK_READ: usize = 32 << 10;
const HELD_BACK_BUFFER: u32 = 128 << 10;

pub(super) struct Socket {
    stream: TcpStream,
    activity: Arc<Activity>,
    lingering: Option<Pin<Box<Sleep>>>,
    is_narrowed: bool,
}

impl Socket {
    pub fn new(stream: TcpStream, activity: Arc<Activity>) -> Self {
        Self {
            stream,
            activity,
            lingering: None,
            is_narrowed: false,
        }
    }

    /// Shrinks the receive buffer for a client on this host, where the kernel lets it grow to many
    /// megabytes. Any other client's buffer follows its network, and a small one would slow it.
    fn narrow(&self) -> io::Result<()> {
        if !self.stream.peer_addr()?.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        // Only `TcpSocket` has the option, and a duplicate descriptor is the same socket.
        let duplicate = self.stream.as_fd().try_clone_to_owned()?;
        TcpSocket::from_std_stream(duplicate.into()).set_recv_buffer_size(HELD_BACK_BUFFER)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.activity.held_back.load(Relaxed) {
            return Pin::new(&mut self.stream).poll_read(cx, buffer);
        }
        if !std::mem::replace(&mut self.is_narrowed, true)
            && let Err(error) = self.narrow()
        {
            tracing::debug!("cannot shrink a connection's receive buffer: {error}");
        }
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
