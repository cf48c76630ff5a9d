//! A request's body, which reports its progress to its connection.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};

use super::{
    activity::Activity,
    buffers::{Buffers, NARROW_READ},
};
use crate::admission::Seat;

/// A body whose next frame is not asked for within this time is being held back.
const HELD_BACK: Duration = Duration::from_secs(1);
/// A body asks for longer reads with this many reads that were as long as allowed, and then again
/// each time that their number has doubled.
const FULL_READS: usize = 4;

/// A request body that sets `read` at its end, and fails if no frame arrives for `limit`. The limit
/// is on silence and not on the total time, so a slow upload is never cut off.
pub(super) struct RequestBody {
    body: Incoming,
    read: Arc<AtomicBool>,
    limit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
    activity: Arc<Activity>,
    /// When the last frame was passed on, if no other has been asked for since.
    passed_on: Option<Instant>,
    /// On HTTP/1: the buffers to widen if the client is fast, and whose share pays for that.
    widening: Option<(Arc<Buffers>, Seat)>,
    full_reads: usize,
}

impl RequestBody {
    pub fn new(
        body: Incoming,
        read: Arc<AtomicBool>,
        limit: Duration,
        activity: &Arc<Activity>,
        widening: Option<(Arc<Buffers>, Seat)>,
    ) -> Self {
        Self {
            body,
            read,
            limit,
            timer: None,
            waiting: false,
            activity: Arc::clone(activity),
            passed_on: None,
            widening,
            full_reads: 0,
        }
    }

    fn widen_if_fast(&mut self, frame: &Frame<Bytes>) {
        if let Some((buffers, seat)) = &self.widening
            && frame
                .data_ref()
                .is_some_and(|data| data.len() >= NARROW_READ)
        {
            self.full_reads += 1;
            if self.full_reads >= FULL_READS && self.full_reads.is_power_of_two() {
                buffers.widen(seat.holder());
            }
        }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        if this
            .passed_on
            .take()
            .is_some_and(|time| time.elapsed() >= HELD_BACK)
        {
            this.activity.held_back.store(true, Relaxed);
        }
        if let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) {
            this.waiting = false;
            if let Some(Ok(frame)) = &frame {
                this.widen_if_fast(frame);
            }
            this.passed_on = Some(Instant::now());
            if frame.is_none() || this.body.is_end_stream() {
                this.read.store(true, Relaxed);
            }
            return Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)));
        }
        let timer = this
            .timer
            .get_or_insert_with(|| Box::pin(sleep(this.limit)));
        if !std::mem::replace(&mut this.waiting, true) {
            timer.as_mut().reset(Instant::now() + this.limit);
        }
        ready!(timer.as_mut().poll(cx));
        let message = format!(
            "the body stalled for {}",
            humantime::format_duration(this.limit)
        );
        Poll::Ready(Some(Err(io::Error::new(io::ErrorKind::TimedOut, message))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
