//! Bodies that tell their connection how far they have come.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::connection::{Activity, Turn};
use crate::stall::Impatient;

/// Notes when it has been read to its end.
pub(super) struct RequestBody {
    body: Impatient<Incoming>,
    read: Arc<AtomicBool>,
}

impl RequestBody {
    pub fn new(body: Impatient<Incoming>, read: Arc<AtomicBool>) -> Self {
        Self { body, read }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if frame.is_none() || self.body.is_end_stream() {
            self.read.store(true, Relaxed);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Holds the turn while its next frame is not ready, so that a slow backend is not taken for a stalled client.
pub(super) struct ResponseBody {
    body: axum::body::Body,
    activity: Arc<Activity>,
    turn: Option<Turn>,
}

impl ResponseBody {
    pub fn new(body: axum::body::Body, activity: Arc<Activity>) -> Self {
        Self { body, activity, turn: None }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.turn = frame.is_pending().then(|| self.activity.take_turn());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
