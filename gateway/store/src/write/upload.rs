//! Content on its way in.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::{Buf, Bytes};
use futures::TryStreamExt;
use parking_lot::Mutex;
use strew_dedup::Md5;

use super::{
    Staged,
    batch::{Batch, Stored},
    md5,
    runs::Runs,
};
use crate::{
    Error, Object, Result, Store,
    catalog::{Content, Run},
    engine::{Domain, Engine},
    environment::{INLINE_BYTES, Task},
    limits,
    memory::Permit,
    read::{self, Cursor},
    space::Room,
};

/// New bytes in a batch: enough chunks to fill the SIMD lanes, and few enough to stay in the CPU's cache.
const BATCH: usize = 1 << 20;
/// The same, when memory is short.
const SMALL_BATCH: usize = 64 << 10;
/// Batches of one upload that are worked on at once.
pub(super) const AHEAD: usize = 4;

/// Takes content in. Nothing shows until what [`Upload::finish`] returns is committed; dropping it abandons it.
pub struct Upload {
    pub(super) engine: Arc<Engine>,
    domain: Arc<Domain>,
    pub(super) owner: String,
    id: i64,
    pub(super) size: u64,
    pub(super) resumed_at: u64,
    /// Bytes yet to come, if the caller has said.
    expected: Option<u64>,
    /// Bytes that are not cut yet. It is cut when it reaches its capacity.
    buffer: Vec<u8>,
    /// How many of them the MD5 has had.
    hashed: usize,
    /// Pays for the buffer, if that is a large one.
    extra: Option<Permit>,
    /// `None` once content was added that never came by here.
    md5: Option<md5::Stream>,
    batches: VecDeque<Task<Stored>>,
    pub(super) runs: Runs,
    room: Room,
    /// Pays for two small buffers.
    pub(super) base: Option<Permit>,
    pub(super) alive: Arc<()>,
}

impl Store {
    /// Begins an upload in `owner`'s dedup domain. If its size is `expected`, a pool without room refuses it now.
    pub async fn upload(&self, owner: &str, expected: Option<u64>) -> Result<Upload> {
        let engine = &self.engine;
        check_size(expected.unwrap_or(0))?;
        engine.fence.may_write()?;
        engine.pool().check_writable().await?;
        let domain = engine.domain(owner)?;
        let small = (domain.chunker.max_len() + SMALL_BATCH) as u64;
        let base =
            engine.memory.streams.take_or_refuse(2 * expected.map_or(small, |size| size.min(small)) as usize).await?;
        let room = engine.admit(expected.unwrap_or(0)).await?;
        Ok(Upload {
            engine: engine.clone(),
            domain,
            owner: owner.to_owned(),
            id: engine.env.random_id(),
            size: 0,
            resumed_at: 0,
            expected,
            buffer: Vec::new(),
            hashed: 0,
            extra: None,
            md5: Some(Arc::default()),
            batches: VecDeque::new(),
            runs: Runs::new(engine.holds.take()),
            room,
            base: Some(base),
            alive: engine.packer.uploads.clone(),
        })
    }

    /// The seed and the average length with which `owner`'s content is cut, for a client that wants the same cuts.
    pub fn chunking(&self, owner: &str) -> ([u8; 32], usize) {
        (self.engine.seed(owner), self.engine.chunk_size)
    }
}

fn check_size(size: u64) -> Result<()> {
    if size > limits::OBJECT_BYTES { Err(Error::TooLarge("an object is at most 5 TiB".into())) } else { Ok(()) }
}

impl Upload {
    /// Bytes so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Appends bytes. It waits while the backends are behind.
    pub async fn write(&mut self, mut data: Bytes) -> Result<()> {
        check_size(self.size + data.len() as u64)?;
        while !data.is_empty() {
            if self.buffer.len() == self.buffer.capacity() {
                let rest = self.dispatch(false).await?;
                self.renew_buffer(&rest).await?;
            }
            let len = data.len().min(self.buffer.capacity() - self.buffer.len());
            self.buffer.extend_from_slice(&data[..len]);
            data.advance(len);
            self.size += len as u64;
            self.expected = self.expected.and_then(|expected| expected.checked_sub(len as u64));
        }
        Ok(())
    }

    /// Appends a range of an object. Within one user no data moves, and the upload's MD5 is then unknown.
    pub async fn append_from(&mut self, source: &Object, mut range: Range<u64>) -> Result<()> {
        source.check_readable(&range)?;
        check_size(self.size + (range.end - range.start))?;
        if source.owner != self.owner {
            let mut reader = read::stream(&self.engine, source, vec![range]);
            while let Some(data) = reader.try_next().await? {
                self.write(data).await?;
            }
        } else if !range.is_empty() {
            self.hurry_md5();
            self.md5 = None;
            self.dispatch(true).await?;
            self.settle(0).await?;
            self.runs.share(&source.hold);
            let mut cursor = Cursor::new(&source.content);
            while !range.is_empty() {
                let (start, pieces) = (range.start, cursor.take(&self.engine, &mut range, u64::MAX).await?);
                self.runs.add(&self.engine, Stored { pieces, tickets: Vec::new() })?;
                self.size += range.start - start;
            }
        }
        Ok(())
    }

    /// Goes on after committed content. Its last chunk ended where the data did, so that one is cut anew.
    pub(crate) async fn continue_from(&mut self, mut content: Content, md5: Option<Md5>) -> Result<()> {
        (self.size, self.resumed_at) = (content.size(), content.size());
        self.md5 = md5.map(|md5| Arc::new(Mutex::new(md5)));
        let Some(last) = content.runs.pop() else { return Ok(()) };
        let mut pieces = self.engine.read(move |db| Run::load(db, &last.id)).await?;
        let tail = pieces.pop().ok_or_else(read::lost)?;
        let tail = read::pieces(&self.engine, vec![tail], false).await?.concat();
        self.runs.reopen(content, pieces);
        self.renew_buffer(&tail).await
    }

    /// Ends the content.
    pub async fn finish(mut self) -> Result<Staged> {
        let (tail, _, hashed) = self.cut(true).await;
        self.settle(0).await?;
        hashed.await?;
        if self.runs.size() + tail.len as u64 != self.size {
            return Err(Error::Invalid("the upload went on after a write to it failed".into()));
        }
        let (room, md5) = (self.room_for(&tail).await?, self.md5.take().map(|md5| md5.lock().clone()));
        let (place, extra) = ((self.id, self.size), self.extra.take());
        Ok(Staged::new(self, md5, (tail, place, room, extra)))
    }

    /// Empties the buffer into a batch. Also returns the bytes that are left, and a wait for the MD5 to have had all.
    async fn cut(&mut self, last: bool) -> (Batch, Bytes, impl Future<Output = Result<()>> + Send + use<>) {
        let (capacity, bytes) = (self.buffer.capacity(), Bytes::from(std::mem::take(&mut self.buffer)));
        let fresh = bytes.slice(std::mem::take(&mut self.hashed)..);
        let hashing = match &self.md5 {
            Some(md5) if fresh.len() < INLINE_BYTES && self.batches.is_empty() => {
                md5.lock().update(&fresh);
                None
            }
            md5 => md5.as_ref().map(|md5| md5::update(&self.engine, md5, fresh)),
        };
        let hashed = async move {
            let Some(hashing) = hashing else { return Ok(()) };
            hashing.await.map_err(|_| Error::Closed)
        };
        let (domain, whole) = (self.domain.clone(), bytes.clone());
        let batch = self.engine.env.cpu(bytes.len(), move || Batch::cut(&domain, &whole, capacity, last)).await;
        let rest = bytes.slice(batch.len..);
        (batch, rest, self.engine.env.unless_halted(hashed))
    }

    /// Starts storing what is in the buffer, and returns what could not be cut yet.
    async fn dispatch(&mut self, last: bool) -> Result<Bytes> {
        if self.buffer.is_empty() {
            return Ok(Bytes::new());
        }
        let (batch, rest, hashed) = self.cut(last).await;
        let (room, extra) = (self.room_for(&batch).await?, self.extra.take());
        let (engine, place, held) = (self.engine.clone(), (self.id, self.size - 1), self.runs.hold.since);
        self.batches.push_back(self.engine.env.start(async move {
            let stored = batch.store(&engine, place, held, room).await;
            hashed.await?;
            drop(extra);
            stored
        }));
        Ok(rest)
    }

    async fn room_for(&mut self, batch: &Batch) -> Result<Room> {
        let (pool, mut room) = (self.engine.pool(), self.engine.space.no_room());
        if !self.room.covers(&pool, batch.len as u64) {
            self.room.absorb(self.engine.admit(batch.len as u64).await?);
        }
        self.room.give(&mut room, &pool, batch.len as u64);
        Ok(room)
    }

    /// Makes a buffer that starts with `rest`, which the MD5 has had: a large one if there is memory to spare.
    async fn renew_buffer(&mut self, rest: &[u8]) -> Result<()> {
        self.settle(AHEAD - 1).await?;
        let max_len = self.domain.chunker.max_len();
        let needed = self.expected.filter(|more| *more > 0).map_or(u64::MAX, |more| more + rest.len() as u64);
        let [small, large] = [SMALL_BATCH, BATCH.max(max_len)].map(|new| needed.min((max_len + new) as u64) as usize);
        self.extra = (large > small).then(|| self.engine.memory.ahead.try_take(large)).flatten();
        if self.extra.is_none() {
            self.settle(1).await?;
        }
        self.buffer = Vec::with_capacity(if self.extra.is_some() { large } else { small });
        self.buffer.extend_from_slice(rest);
        self.hashed = rest.len();
        Ok(())
    }

    fn hurry_md5(&self) {
        self.md5.iter().for_each(|stream| md5::hurry(&self.engine, stream));
    }

    /// Takes in the batches that are done, and waits until at most `left` are not.
    async fn settle(&mut self, left: usize) -> Result<()> {
        if left < AHEAD - 1 {
            self.hurry_md5();
        }
        while self.batches.len() > left || self.batches.front().is_some_and(Task::is_finished) {
            let Some(batch) = self.batches.pop_front() else { break };
            self.runs.add(&self.engine, batch.join().await?)?;
        }
        Ok(())
    }
}
