//! Delivers ranges in order, with segments fetched ahead for as long as the consumer keeps up.
//!
//! `segments` cuts the ranges, `stride` sizes the segments and `fetching` gets them. For a consumer
//! that may stall, `parking` frees their memory, and `lending` bounds what the consumer holds.

mod fetching;
mod lending;
mod parking;
mod segments;
mod stride;

use std::{
    collections::VecDeque,
    ops::Range,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream::BoxStream};
use parking_lot::Mutex;

use self::{
    fetching::{Fetched, SMALL_SEGMENT, Segment},
    lending::Paced,
    segments::Segments,
    stride::MAX_PART,
};
use super::{
    ReadPath,
    path::{Parked, Reading},
};
use crate::{
    Object, Result, holds,
    memory::{Holder, Spool},
};

/// The bytes of an object. Dropping it stops the fetching.
pub struct Reader(Mutex<BoxStream<'static, Result<Bytes>>>);

impl Reader {
    /// For a consumer that takes the bytes as they come, and may keep them.
    pub(crate) fn new(reads: &Arc<ReadPath>, object: &Object, ranges: Vec<Range<u64>>) -> Self {
        let state = Box::new(ReaderState::new(reads, object, ranges));
        let next = async |mut state: Box<ReaderState>| {
            state.advance().await?;
            Ok(state.take_ready(usize::MAX).map(|bytes| (bytes, state)))
        };
        Self::of(futures::stream::try_unfold(state, next))
    }

    /// For a consumer that may stall, and that drops the bytes once it has sent them.
    pub(crate) fn paced(reads: &Arc<ReadPath>, object: &Object, ranges: Vec<Range<u64>>) -> Self {
        let paced = Paced::new(ReaderState::new(reads, object, ranges));
        let next = async |mut paced: Paced| Ok(paced.next().await?.map(|bytes| (bytes, paced)));
        Self::of(futures::stream::try_unfold(paced, next))
    }

    fn of(stream: impl Stream<Item = Result<Bytes>> + Send + 'static) -> Self {
        Self(Mutex::new(stream.fuse().boxed()))
    }
}

impl Stream for Reader {
    type Item = Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().0.get_mut().poll_next_unpin(context)
    }
}

/// The bytes that are yet to be delivered lie in `spool`, `ready`, `fetching` and `segments`, in
/// that order.
struct ReaderState {
    reads: Arc<ReadPath>,
    /// The object's owner, whose share of the budgets the read uses.
    holder: Holder,
    spool: Spool,
    /// The segment that is being delivered.
    ready: Option<Fetched>,
    fetching: VecDeque<Segment>,
    segments: Segments,
    /// Whether this looks like one part of a download in parallel.
    is_part: bool,
    delivered: u64,
    /// The value of `delivered` when the read was last parked.
    parked_at: u64,
    /// Whether to wait for memory. Finding it held by slow clients clears this, until memory is
    /// spare again.
    is_patient: bool,
    /// Set while a long read keeps the line busy.
    reading: Option<Reading>,
    /// Set from when the read is parked until its client has shown that it keeps up.
    parked: Option<Parked>,
    /// Whether to cache the fetched chunks. A read that is longer than the cache would only evict
    /// its own start.
    admit: bool,
    /// How many segments to fetch ahead. It doubles when the consumer has to wait, and otherwise
    /// shrinks by one.
    window: usize,
    _pin: holds::Pin,
}

impl ReaderState {
    fn new(reads: &Arc<ReadPath>, object: &Object, ranges: Vec<Range<u64>>) -> Self {
        let segments = Segments::new(&object.content, ranges, reads.chunk_size);
        let bytes = segments.bytes_left();
        let holder = Holder::of(object.owner.as_str());
        Self {
            reads: reads.clone(),
            holder,
            spool: reads.spools.open(holder),
            ready: None,
            fetching: VecDeque::new(),
            segments,
            is_part: bytes < object.size && bytes <= MAX_PART,
            delivered: 0,
            parked_at: 0,
            is_patient: true,
            reading: (bytes > SMALL_SEGMENT).then(|| reads.ahead.begin_read()),
            parked: None,
            admit: bytes <= reads.cache_size,
            window: 2,
            _pin: object.pin.clone(),
        }
    }

    /// Takes up to `most` bytes of the next piece of the segment that is ready.
    fn take_ready(&mut self, most: usize) -> Option<Bytes> {
        let bytes = self.ready.as_mut()?.take(most)?;
        self.count_delivered(bytes.len());
        Some(bytes)
    }

    fn count_delivered(&mut self, bytes: usize) {
        self.reads.traffic.lock().bytes_out += bytes as u64;
        self.delivered += bytes as u64;
    }
}
