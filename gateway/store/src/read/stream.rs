//! Delivers ranges in order, with segments fetched ahead for as long as the consumer keeps up.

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
    segments::{Segments, length},
    stride::{MAX_PART, MIN_SEGMENT, Stride},
};
use super::{ReadPath, path::Reading, read_pieces};
use crate::{Object, Result, environment::Task, holds::Hold, memory::Permit};

/// The bytes that are fetched together when memory is short, or when little is left to read.
const SMALL_SEGMENT: u64 = 256 << 10;
/// The most segments under way for one reader.
const WINDOW: usize = 12;
/// A shorter segment than this does not wait for memory.
const WORTH_A_WAIT: u64 = 1 << 20;

/// The bytes of an object. Dropping it stops the fetching.
pub struct Reader(Mutex<BoxStream<'static, Result<Bytes>>>);

impl Reader {
    pub(crate) fn new(reads: &Arc<ReadPath>, object: &Object, ranges: Vec<Range<u64>>) -> Self {
        let segments = Segments::new(&object.content, ranges);
        let bytes = segments.bytes_left();
        let reading = ReaderState {
            reads: reads.clone(),
            segments,
            is_part: bytes < object.size && bytes <= MAX_PART,
            delivered: 0,
            is_patient: true,
            _reading: (bytes > SMALL_SEGMENT).then(|| reads.ahead.begin_read()),
            admit: bytes <= reads.cache_size,
            window: 2,
            fetching: VecDeque::new(),
            ready: Default::default(),
            small_segment_memory: None,
            _hold: object.hold.clone(),
        };
        let next = async |mut reading: Box<ReaderState>| {
            Ok(reading.next().await?.map(|bytes| (bytes, reading)))
        };
        Self(Mutex::new(
            futures::stream::try_unfold(Box::new(reading), next)
                .fuse()
                .boxed(),
        ))
    }
}

impl Stream for Reader {
    type Item = Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().0.get_mut().poll_next_unpin(context)
    }
}

/// A large segment that is being fetched, or waits to be delivered.
struct Segment {
    task: Task<Vec<Bytes>>,
    bytes: u64,
    memory: Permit,
}

struct ReaderState {
    reads: Arc<ReadPath>,
    segments: Segments,
    /// Whether this looks like one part of a download in parallel.
    is_part: bool,
    delivered: u64,
    /// Whether to wait for memory. A wait in vain clears this, until memory is spare again.
    is_patient: bool,
    _reading: Option<Reading>,
    /// Whether to cache the fetched chunks. A read that is longer than the cache would only evict
    /// its own start.
    admit: bool,
    /// How many segments to fetch ahead. It doubles when the consumer has to wait, and otherwise
    /// shrinks by one.
    window: usize,
    fetching: VecDeque<Segment>,
    /// The segment that is being delivered, and its memory.
    ready: (std::vec::IntoIter<Bytes>, Option<Permit>),
    /// The memory for one small segment. It is taken on first use and kept, so that the read can
    /// always go on.
    small_segment_memory: Option<Permit>,
    _hold: Hold,
}

impl ReaderState {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            if let Some(bytes) = self.ready.0.next() {
                self.reads.traffic.lock().bytes_out += bytes.len() as u64;
                self.delivered += bytes.len() as u64;
                return Ok(Some(bytes));
            }
            self.ready = Default::default();
            self.fetch_ahead().await?;
            self.ready = match self.fetching.pop_front() {
                Some(Segment { task, memory, .. }) => {
                    self.window = if task.is_finished() {
                        (self.window - 1).max(2)
                    } else {
                        (2 * self.window).min(WINDOW)
                    };
                    (task.join().await?.into_iter(), Some(memory))
                }
                None if self.segments.bytes_left() == 0 => return Ok(None),
                None => (self.fetch_small().await?.into_iter(), None),
            };
        }
    }

    /// The memory that fetching a segment of `bytes` takes. The shares and their decoded stripes
    /// are in memory together, and chunks reach past both ends of a range.
    fn memory_for(&self, bytes: u64) -> usize {
        2 * (bytes as usize + self.reads.chunk_size)
    }

    /// Starts fetching large segments until the read is far enough ahead or no memory is spare.
    async fn fetch_ahead(&mut self) -> Result<()> {
        while self.fetching.len() < self.window {
            let left = self.segments.bytes_left();
            let is_idle = self.fetching.is_empty();
            if left == 0 || (is_idle && left <= SMALL_SEGMENT) {
                break;
            }
            let stride = Stride::new(&self.reads, self.is_part, self.delivered, left);
            let fetching: u64 = self.fetching.iter().map(|segment| segment.bytes).sum();
            if !is_idle && fetching + stride.segment > stride.ahead {
                break;
            }
            let Some((bytes, memory)) = self.find_memory(&stride).await else {
                break;
            };
            self.start_segment(bytes, memory, &stride).await?;
        }
        Ok(())
    }

    /// Returns the length of the next large segment, and its memory. A read that has nothing else
    /// under way waits for the memory, or makes do with a shorter segment.
    async fn find_memory(&mut self, stride: &Stride) -> Option<(u64, Permit)> {
        let budget = &self.reads.memory.ahead;
        let mut bytes = stride.segment;
        if let Some(memory) = budget.try_take(self.memory_for(bytes)) {
            self.is_patient = true;
            return Some((bytes, memory));
        }
        if !self.fetching.is_empty() || !stride.is_billed {
            return None;
        }
        // The first byte of an object does not wait.
        let may_wait = self.is_patient && (self.is_part || self.delivered > 0);
        if may_wait && bytes > WORTH_A_WAIT {
            if let Some(memory) = self.reads.ahead.wait_for(self.memory_for(bytes)).await {
                return Some((bytes, memory));
            }
            self.is_patient = false;
        }
        while bytes / 2 >= MIN_SEGMENT {
            bytes /= 2;
            if let Some(memory) = budget.try_take(self.memory_for(bytes)) {
                return Some((bytes, memory));
            }
        }
        None
    }

    async fn start_segment(
        &mut self,
        bytes: u64,
        mut memory: Permit,
        stride: &Stride,
    ) -> Result<()> {
        let reads = self.reads.clone();
        let fetching = reads.ahead.begin_fetch();
        let mut pieces = self.segments.take(&reads.journal, bytes).await?;
        if stride.is_billed {
            self.segments
                .end_at_pack(&reads.journal, &mut pieces)
                .await?;
        }
        let bytes = length(&pieces);
        let kib = self.memory_for(bytes).div_ceil(1024);
        drop(memory.split(memory.num_permits().saturating_sub(kib)));
        let admit = self.admit;
        let task = self.reads.env.start(async move {
            let _fetching = fetching;
            read_pieces(&reads, pieces, admit).await
        });
        self.fetching.push_back(Segment {
            task,
            bytes,
            memory,
        });
        Ok(())
    }

    /// Fetches one small segment, waiting for memory if need be.
    async fn fetch_small(&mut self) -> Result<Vec<Bytes>> {
        let reads = &self.reads;
        if self.small_segment_memory.is_none() {
            let bytes = self.memory_for(SMALL_SEGMENT.min(self.segments.bytes_left()));
            self.small_segment_memory = Some(reads.memory.streams.take_or_refuse(bytes).await?);
        }
        let pieces = self.segments.take(&reads.journal, SMALL_SEGMENT).await?;
        read_pieces(reads, pieces, self.admit).await
    }
}
