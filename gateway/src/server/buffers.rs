//! Keeps a connection's buffers within the memory budget.
//!
//! hyper's buffer for HTTP/1 grows with the reads that fill it, and never shrinks. So reads are kept
//! short until the budget has paid for a larger buffer. HTTP/2 buffers as much as its windows allow,
//! and those are fixed when the connection begins.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use parking_lot::Mutex;
use strew_store::{Holder, Permit};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;
use crate::admission::{ALLOWANCE, Admission};

/// The longest read of each width. The first two are a byte short of the sizes at which hyper would
/// double its buffer.
pub(super) const NARROW_READ: usize = ALLOWANCE - 1;
const MEDIUM_READ: usize = (64 << 10) - 1;
pub(super) const WIDE_READ: usize = 512 << 10;
/// The buffers of one upload: being read into, passed on, copied from and hashed.
const BUFFERS_IN_USE: usize = 4;
/// What an HTTP/2 connection takes beyond one of HTTP/1, without its window.
const HTTP2_BYTES: usize = 40 << 10;
/// The window that the protocol starts with.
const LEAST_WINDOW: usize = 64 << 10;
const WIDE_WINDOWS: [usize; 2] = [2 << 20, 256 << 10];

/// The memory that one connection has been given for what it receives.
pub(super) struct Buffers {
    admission: Admission,
    /// Pays for what is needed before a request is authorised.
    peer: Holder,
    longest_read: AtomicUsize,
    memory: Mutex<Option<Permit>>,
}

impl Buffers {
    pub fn new(admission: &Admission, peer: Holder) -> Self {
        Self {
            admission: admission.clone(),
            peer,
            longest_read: AtomicUsize::new(NARROW_READ),
            memory: Mutex::default(),
        }
    }

    /// Allows longer reads on HTTP/1, as far as `holder` has memory to spare.
    pub fn widen(&self, holder: Holder) {
        let is_wider = |read: &usize| *read > self.longest_read.load(Relaxed);
        for read in [WIDE_READ, MEDIUM_READ].into_iter().filter(is_wider) {
            if let Some(memory) = self.admission.spare_buffers(holder, BUFFERS_IN_USE * read) {
                return self.allow(read, memory);
            }
        }
    }

    /// Makes room on HTTP/1 for a head beyond the allowance. Returns false if there is none.
    fn fit_long_head(&self) -> bool {
        if self.longest_read.load(Relaxed) < MEDIUM_READ {
            let bytes = BUFFERS_IN_USE * MEDIUM_READ;
            let Some(memory) = self.admission.buffers(self.peer, bytes) else {
                return false;
            };
            self.allow(MEDIUM_READ, memory);
        }
        true
    }

    fn allow(&self, read: usize, memory: Permit) {
        *self.memory.lock() = Some(memory);
        self.longest_read.store(read, Relaxed);
    }

    /// Pays for the state of an HTTP/2 connection.
    pub fn begin_http2(&self) -> Option<Permit> {
        self.admission.buffers(self.peer, HTTP2_BYTES)
    }

    /// Chooses the window of an HTTP/2 connection. A wide one is paid for now.
    pub fn choose_window(&self) -> u32 {
        for window in WIDE_WINDOWS {
            if let Some(memory) = self.admission.spare_buffers(self.peer, window) {
                *self.memory.lock() = Some(memory);
                return window as u32;
            }
        }
        LEAST_WINDOW as u32
    }

    /// Pays for the least window of HTTP/2, once a body is about to use it. Returns false if there
    /// is no memory for that.
    pub fn fit_window(&self) -> bool {
        let mut memory = self.memory.lock();
        if memory.is_none() {
            *memory = self.admission.buffers(self.peer, LEAST_WINDOW);
        }
        memory.is_some()
    }
}

/// An HTTP/1 stream whose reads are as long as its [`Buffers`] allow.
pub(super) struct Rationed<S> {
    stream: S,
    buffers: Arc<Buffers>,
    activity: Arc<Activity>,
}

impl<S> Rationed<S> {
    pub fn new(stream: S, buffers: &Arc<Buffers>, activity: &Arc<Activity>) -> Self {
        Self {
            stream,
            buffers: Arc::clone(buffers),
            activity: Arc::clone(activity),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Rationed<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let is_in_head = !self.activity.has_request();
        let is_head_long = is_in_head && self.activity.head_bytes.load(Relaxed) >= NARROW_READ;
        if is_head_long && !self.buffers.fit_long_head() {
            let cause = "no memory is free for a long request head";
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::OutOfMemory, cause)));
        }
        let before = buffer.filled().len();
        let longest = self.buffers.longest_read.load(Relaxed);
        if longest == WIDE_READ || buffer.remaining() <= longest {
            ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        } else {
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(longest));
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut part))?;
            let read = part.filled().len();
            buffer.advance(read);
        }
        if is_in_head {
            let read = buffer.filled().len() - before;
            self.activity.head_bytes.fetch_add(read, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Rationed<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
