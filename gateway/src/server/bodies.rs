//! Request and response bodies that report their progress to their connection.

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

use super::activity::{Activity, BusyGuard};

/// A body whose next frame is not asked for within this time is being held back.
const HELD_BACK: Duration = Duration::from_secs(1);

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
}

impl RequestBody {
    pub fn new(
        body: Incoming,
        read: Arc<AtomicBool>,
        limit: Duration,
        activity: Arc<Activity>,
    ) -> Self {
        Self {
            body,
            read,
            limit,
            timer: None,
            waiting: false,
            activity,
            passed_on: None,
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

/// A response body that marks the gateway as busy while its next frame is not ready, so that a slow
/// backend is not mistaken for a stalled client.
pub(super) struct ResponseBody {
    body: axum::body::Body,
    activity: Arc<Activity>,
    busy: Option<BusyGuard>,
}

impl ResponseBody {
    pub fn new(body: axum::body::Body, activity: Arc<Activity>) -> Self {
        Self {
            body,
            activity,
            busy: None,
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.busy = frame.is_pending().then(|| self.activity.mark_busy());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
