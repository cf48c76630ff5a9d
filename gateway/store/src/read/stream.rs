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

/// Bytes fetched together when there is memory to spare, and when there is not.
const SEGMENT: u64 = 4 << 20;
const SMALL_SEGMENT: u64 = 256 << 10;
/// The most segments under way for one reader.
const WINDOW: usize = 12;
const SEGMENT_PIECES: usize = 1024;

/// The bytes of an object. Dropping it stops the fetching.
pub struct Reader(Mutex<BoxStream<'static, Result<Bytes>>>);

impl Reader {
    pub(crate) fn new(reads: &Arc<ReadPath>, object: &Object, ranges: Vec<Range<u64>>) -> Self {
        let left = ranges.iter().map(|range| range.end - range.start).sum();
        let reading = Reading {
            reads: reads.clone(),
            cursor: Cursor::new(&object.content),
            ranges: ranges.into_iter().filter(|range| !range.is_empty()).collect(),
            left,
            admit: left <= reads.cache_size,
            window: 2,
            fetching: VecDeque::new(),
            ready: Default::default(),
            base: None,
            _hold: object.hold.clone(),
        };
        let next = async |mut reading: Box<Reading>| Ok(reading.next().await?.map(|bytes| (bytes, reading)));
        Self(Mutex::new(futures::stream::try_unfold(Box::new(reading), next).fuse().boxed()))
    }
}

impl Stream for Reader {
    type Item = Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().0.get_mut().poll_next_unpin(context)
    }
}

struct Reading {
    reads: Arc<ReadPath>,
    cursor: Cursor,
    /// What no segment has taken yet.
    ranges: VecDeque<Range<u64>>,
    left: u64,
    /// A read that is longer than the cache would only push its own start out.
    admit: bool,
    window: usize,
    fetching: VecDeque<(Task<Vec<Bytes>>, Permit)>,
    /// The segment that is being delivered, and its memory.
    ready: (std::vec::IntoIter<Bytes>, Option<Permit>),
    /// Pays for a small segment.
    base: Option<Permit>,
    _hold: Hold,
}

impl Reading {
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
                    self.window =
                        if segment.is_finished() { (self.window - 1).max(2) } else { (2 * self.window).min(WINDOW) };
                    (segment.join().await?.into_iter(), Some(memory))
                }
                None if self.left == 0 => return Ok(None),
                None => (self.fetch_small().await?.into_iter(), None),
            };
        }
    }

    /// Shares and their decoded stripes are in memory together, and chunks reach past both ends of a range.
    fn weight(&self, bytes: u64) -> usize {
        2 * (bytes.min(self.left) as usize + self.reads.chunk_size)
    }

    async fn fetch_ahead(&mut self) -> Result<()> {
        while self.fetching.len() < self.window
            && self.left > if self.fetching.is_empty() { SMALL_SEGMENT } else { 0 }
            && let Some(memory) = self.reads.memory.ahead.try_take(self.weight(SEGMENT))
        {
            let pieces = self.segment(SEGMENT).await?;
            let reads = self.reads.clone();
            let admit = self.admit;
            let segment = self.reads.env.start(async move { read_pieces(&reads, pieces, admit).await });
            self.fetching.push_back((segment, memory));
        }
        Ok(())
    }

    async fn fetch_small(&mut self) -> Result<Vec<Bytes>> {
        if self.base.is_none() {
            self.base = Some(self.reads.memory.streams.take_or_refuse(self.weight(SMALL_SEGMENT)).await?);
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
            pieces.extend(self.cursor.take(&self.reads.journal, range, bytes - taken).await?);
            taken += range.start - start;
            self.ranges.pop_front_if(|range| range.is_empty());
        }
        self.left -= taken;
        Ok(pieces)
    }
}
