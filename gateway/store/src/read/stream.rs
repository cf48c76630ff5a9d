//! Delivers ranges in order, with segments fetched ahead for as long as the consumer keeps up.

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

use super::{Cursor, ReadPath, read_pieces};
use crate::{Object, Result, environment::Task, holds::Hold, memory::Permit, model::Piece};

/// The bytes that are fetched together when there is memory to spare.
const SEGMENT: u64 = 4 << 20;
/// The bytes that are fetched together when memory is short, or when little is left to read.
const SMALL_SEGMENT: u64 = 256 << 10;
/// The most segments under way for one reader.
const WINDOW: usize = 12;
/// A segment stops growing once it has this many pieces.
const SEGMENT_PIECES: usize = 1024;

/// The bytes of an object. Dropping it stops the fetching.
pub struct Reader(Mutex<BoxStream<'static, Result<Bytes>>>);

impl Reader {
    pub(crate) fn new(reads: &Arc<ReadPath>, object: &Object, ranges: Vec<Range<u64>>) -> Self {
        let bytes_left = ranges.iter().map(|range| range.end - range.start).sum();
        let reading = ReaderState {
            reads: reads.clone(),
            cursor: Cursor::new(&object.content),
            ranges: ranges
                .into_iter()
                .filter(|range| !range.is_empty())
                .collect(),
            bytes_left,
            admit: bytes_left <= reads.cache_size,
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

struct ReaderState {
    reads: Arc<ReadPath>,
    cursor: Cursor,
    /// The ranges that are not yet part of a segment.
    ranges: VecDeque<Range<u64>>,
    /// The total length of `ranges`.
    bytes_left: u64,
    /// Whether to cache the fetched chunks. A read that is longer than the cache would only evict
    /// its own start.
    admit: bool,
    /// How many segments to fetch ahead. It doubles when the consumer has to wait, and otherwise
    /// shrinks by one.
    window: usize,
    fetching: VecDeque<(Task<Vec<Bytes>>, Permit)>,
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
                return Ok(Some(bytes));
            }
            self.ready = Default::default();
            self.fetch_ahead().await?;
            self.ready = match self.fetching.pop_front() {
                Some((segment, memory)) => {
                    self.window = if segment.is_finished() {
                        (self.window - 1).max(2)
                    } else {
                        (2 * self.window).min(WINDOW)
                    };
                    (segment.join().await?.into_iter(), Some(memory))
                }
                None if self.bytes_left == 0 => return Ok(None),
                None => (self.fetch_small().await?.into_iter(), None),
            };
        }
    }

    /// The memory that fetching a segment of `bytes` takes. The shares and their decoded stripes
    /// are in memory together, and chunks reach past both ends of a range.
    fn memory_for(&self, bytes: u64) -> usize {
        2 * (bytes.min(self.bytes_left) as usize + self.reads.chunk_size)
    }

    /// Starts fetching large segments until the window is full or no memory is spare.
    async fn fetch_ahead(&mut self) -> Result<()> {
        while self.fetching.len() < self.window
            && self.bytes_left
                > if self.fetching.is_empty() {
                    SMALL_SEGMENT
                } else {
                    0
                }
            && let Some(memory) = self.reads.memory.ahead.try_take(self.memory_for(SEGMENT))
        {
            let pieces = self.segment(SEGMENT).await?;
            let reads = self.reads.clone();
            let admit = self.admit;
            let segment = self
                .reads
                .env
                .start(async move { read_pieces(&reads, pieces, admit).await });
            self.fetching.push_back((segment, memory));
        }
        Ok(())
    }

    /// Fetches one small segment, waiting for memory if need be.
    async fn fetch_small(&mut self) -> Result<Vec<Bytes>> {
        if self.small_segment_memory.is_none() {
            self.small_segment_memory = Some(
                self.reads
                    .memory
                    .streams
                    .take_or_refuse(self.memory_for(SMALL_SEGMENT))
                    .await?,
            );
        }
        let pieces = self.segment(SMALL_SEGMENT).await?;
        read_pieces(&self.reads, pieces, self.admit).await
    }

    /// Takes the next pieces, of about `bytes` in all.
    async fn segment(&mut self, bytes: u64) -> Result<Vec<Piece>> {
        let mut pieces = Vec::new();
        let mut taken = 0;
        while taken < bytes
            && pieces.len() < SEGMENT_PIECES
            && let Some(range) = self.ranges.front_mut()
        {
            let start = range.start;
            pieces.extend(
                self.cursor
                    .take(&self.reads.journal, range, bytes - taken)
                    .await?,
            );
            taken += range.start - start;
            self.ranges.pop_front_if(|range| range.is_empty());
        }
        self.bytes_left -= taken;
        Ok(pieces)
    }
}
