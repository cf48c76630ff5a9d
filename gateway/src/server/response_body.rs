//! A reply's body, which tells its connection whether the gateway or the client is being waited for.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use super::activity::{BusyGuard, OpenRequest};
use crate::admission::Seat;

/// Marks the gateway as busy while its next frame is not ready and all earlier ones are sent. So a
/// slow backend is not mistaken for a stalled client, nor a read that waits for its client for a slow
/// backend.
pub(super) struct ResponseBody {
    body: axum::body::Body,
    reply: Arc<Reply>,
}

/// Lives until the body has ended and the connection has sent all its frames.
struct Reply {
    request: OpenRequest,
    _seat: Option<Seat>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    is_pending: bool,
    unsent_frames: usize,
    busy: Option<BusyGuard>,
}

/// A frame that the connection has.
struct Unsent {
    bytes: Bytes,
    reply: Arc<Reply>,
}

impl ResponseBody {
    pub fn new(body: axum::body::Body, request: OpenRequest, seat: Option<Seat>) -> Self {
        let reply = Arc::new(Reply {
            request,
            _seat: seat,
            progress: Mutex::default(),
        });
        Self { body, reply }
    }
}

impl Reply {
    fn update(&self, change: impl FnOnce(&mut Progress)) {
        let mut progress = self.progress.lock();
        change(&mut progress);
        let is_busy = progress.is_pending && progress.unsent_frames == 0;
        if is_busy != progress.busy.is_some() {
            progress.busy = is_busy.then(|| self.request.0.mark_busy());
        }
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.reply.update(|progress| progress.unsent_frames -= 1);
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
        self.reply
            .update(|progress| progress.is_pending = frame.is_pending());
        let track = |bytes| {
            let reply = Arc::clone(&self.reply);
            reply.update(|progress| progress.unsent_frames += 1);
            Bytes::from_owner(Unsent { bytes, reply })
        };
        frame.map_ok(|frame| frame.map_data(track))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
