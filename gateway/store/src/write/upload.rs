//! Content on its way in.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::{Buf, Bytes};
use futures::TryStreamExt;
use parking_lot::Mutex;
use strew_dedup::Md5;

use super::{
    Staged, WritePath,
    batch::{Batch, Stored},
    content::ContentBuilder,
    domain::Domain,
    md5::{self, AHEAD},
};
use crate::{
    Error, Object, Reader, Result,
    catalog::runs,
    environment::{INLINE_BYTES, Task},
    limits,
    memory::Permit,
    model::Content,
    read::{Cursor, content_gone, read_pieces},
    space::Reservation,
};

/// New bytes in a batch: enough chunks to fill the SIMD lanes, and few enough to stay in the CPU's cache.
const BATCH: usize = 1 << 20;
/// The same, when memory is short.
const SMALL_BATCH: usize = 64 << 10;

/// Takes content in. Nothing shows until what [`Upload::finish`] returns is committed; dropping it abandons it.
pub struct Upload {
    writes: Arc<WritePath>,
    domain: Arc<Domain>,
    owner: String,
    id: i64,
    size: u64,
    resumed_at: u64,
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
    runs: ContentBuilder,
    room: Reservation,
    /// Pays for two small buffers.
    base: Option<Permit>,
    alive: Arc<()>,
}

fn check_size(size: u64) -> Result<()> {
    if size > limits::OBJECT_BYTES { Err(Error::TooLarge("an object is at most 5 TiB".into())) } else { Ok(()) }
}

impl Upload {
    pub(crate) async fn begin(writes: &Arc<WritePath>, owner: &str, expected: Option<u64>) -> Result<Self> {
        check_size(expected.unwrap_or(0))?;
        writes.journal.fence.may_write()?;
        writes.pool.get().check_writable().await?;
        let domain = writes.domains.of(owner)?;
        let small = (domain.chunker.max_len() + SMALL_BATCH) as u64;
        let base =
            writes.memory.streams.take_or_refuse(2 * expected.map_or(small, |size| size.min(small)) as usize).await?;
        let room = writes.space.admit(expected.unwrap_or(0)).await?;
        Ok(Self {
            writes: writes.clone(),
            domain,
            owner: owner.to_owned(),
            id: writes.env.random_id(),
            size: 0,
            resumed_at: 0,
            expected,
            buffer: Vec::new(),
            hashed: 0,
            extra: None,
            md5: Some(Arc::default()),
            batches: VecDeque::new(),
            runs: ContentBuilder::new(writes.holds.take()),
            room,
            base: Some(base),
            alive: writes.packer.uploads.clone(),
        })
    }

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
            let mut reader = Reader::new(&self.writes.reads, source, vec![range]);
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
                let start = range.start;
                let pieces = cursor.take(&self.writes.journal, &mut range, u64::MAX).await?;
                self.runs.add(&self.writes, Stored { pieces, pending_packs: Vec::new() })?;
                self.size += range.start - start;
            }
        }
        Ok(())
    }

    /// Goes on after committed content. Its last chunk ended where the data did, so that one is cut anew.
    pub(crate) async fn continue_from(&mut self, mut content: Content, md5: Option<Md5>) -> Result<()> {
        self.size = content.size();
        self.resumed_at = content.size();
        self.md5 = md5.map(|md5| Arc::new(Mutex::new(md5)));
        let Some(last) = content.runs.pop() else { return Ok(()) };
        let mut pieces = self.writes.journal.query(move |db| runs::pieces(db, &last.id)).await?;
        let tail = pieces.pop().ok_or_else(content_gone)?;
        let tail = read_pieces(&self.writes.reads, vec![tail], false).await?.concat();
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
        let room = self.room_for(&tail).await?;
        let md5 = self.md5.take().map(|md5| md5.lock().clone());
        let place = (self.id, self.size);
        let extra = self.extra.take();
        let Self { writes, owner, size, resumed_at, runs, base, alive, .. } = self;
        let tail = (tail, place, room, extra);
        Ok(Staged { writes, owner, size, resumed_at, md5, runs, tail, base, _alive: alive })
    }

    /// Empties the buffer into a batch. Also returns the bytes that are left, and a wait for the MD5 to have had all.
    async fn cut(&mut self, last: bool) -> (Batch, Bytes, impl Future<Output = Result<()>> + Send + use<>) {
        let capacity = self.buffer.capacity();
        let bytes = Bytes::from(std::mem::take(&mut self.buffer));
        let fresh = bytes.slice(std::mem::take(&mut self.hashed)..);
        let hashing = match &self.md5 {
            Some(md5) if fresh.len() < INLINE_BYTES && self.batches.is_empty() => {
                md5.lock().update(&fresh);
                None
            }
            md5 => md5.as_ref().map(|md5| self.writes.md5.update(md5, fresh)),
        };
        let hashed = async move {
            let Some(hashing) = hashing else { return Ok(()) };
            hashing.await.map_err(|_| Error::Closed)
        };
        let domain = self.domain.clone();
        let whole = bytes.clone();
        let batch = self.writes.env.cpu(bytes.len(), move || Batch::cut(&domain, &whole, capacity, last)).await;
        let rest = bytes.slice(batch.len..);
        (batch, rest, self.writes.env.unless_halted(hashed))
    }

    /// Starts storing what is in the buffer, and returns what could not be cut yet.
    async fn dispatch(&mut self, last: bool) -> Result<Bytes> {
        if self.buffer.is_empty() {
            return Ok(Bytes::new());
        }
        let (batch, rest, hashed) = self.cut(last).await;
        let room = self.room_for(&batch).await?;
        let extra = self.extra.take();
        let writes = self.writes.clone();
        let place = (self.id, self.size - 1);
        let held = self.runs.hold.since;
        self.batches.push_back(self.writes.env.start(async move {
            let stored = batch.store(&writes, place, held, room).await;
            hashed.await?;
            drop(extra);
            stored
        }));
        Ok(rest)
    }

    async fn room_for(&mut self, batch: &Batch) -> Result<Reservation> {
        let pool = self.writes.pool.get();
        let mut room = self.writes.space.empty_reservation();
        if !self.room.covers(&pool, batch.len as u64) {
            self.room.absorb(self.writes.space.admit(batch.len as u64).await?);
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
        self.extra = (large > small).then(|| self.writes.memory.ahead.try_take(large)).flatten();
        if self.extra.is_none() {
            self.settle(1).await?;
        }
        self.buffer = Vec::with_capacity(if self.extra.is_some() { large } else { small });
        self.buffer.extend_from_slice(rest);
        self.hashed = rest.len();
        Ok(())
    }

    fn hurry_md5(&self) {
        self.md5.iter().for_each(|stream| self.writes.md5.hurry(stream));
    }

    /// Takes in the batches that are done, and waits until at most `left` are not.
    async fn settle(&mut self, left: usize) -> Result<()> {
        if left < AHEAD - 1 {
            self.hurry_md5();
        }
        while self.batches.len() > left || self.batches.front().is_some_and(Task::is_finished) {
            let Some(batch) = self.batches.pop_front() else { break };
            self.runs.add(&self.writes, batch.join().await?)?;
        }
        Ok(())
    }
}
