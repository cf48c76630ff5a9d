//! An upload in progress: buffers incoming bytes, and cuts them into batches that are stored in the
//! background.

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
    intake::Ticket,
    md5::{self, MAX_BATCHES},
    staged::Tail,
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

/// New bytes in a batch: enough chunks to fill the SIMD lanes, and few enough to stay in the CPU's
/// cache.
const BATCH: usize = 1 << 20;
/// New bytes in a batch when memory is short.
const SMALL_BATCH: usize = 64 << 10;

/// Receives the content of an object or a part. Nothing is visible until the result of
/// [`Upload::finish`] is committed. Dropping an upload abandons it.
pub struct Upload {
    writes: Arc<WritePath>,
    domain: Arc<Domain>,
    owner: String,
    id: i64,
    size: u64,
    /// The size of the committed content that this upload continues, or 0.
    resumed_at: u64,
    /// Bytes yet to come, if the caller has said.
    expected: Option<u64>,
    /// Bytes that are not cut into chunks yet. The buffer is cut when it is full.
    buffer: Vec<u8>,
    /// How many bytes at the start of `buffer` have been given to the MD5 already.
    hashed: usize,
    /// The memory for `buffer`, if it is a large buffer.
    large_buffer_memory: Option<Permit>,
    /// The running MD5. `None` once content was appended by reference, without its bytes passing
    /// through.
    md5: Option<md5::Stream>,
    /// The batches that are being stored, oldest first.
    batches: VecDeque<Task<Stored>>,
    content_builder: ContentBuilder,
    /// Space at the backends for the bytes that no batch has taken yet.
    reservation: Reservation,
    /// The memory for two small buffers, with which the upload can always go on.
    base_memory: Option<Permit>,
    /// The upload's place among those that wait for a slow line.
    ticket: Ticket,
    /// Whether the catalog had every chunk of the last batch. Such content takes nothing of the
    /// line, so a client that starts over quickly gets to where it was.
    is_repeating: bool,
    /// Makes the packer count this upload as under way.
    upload_token: Arc<()>,
}

fn check_size(size: u64) -> Result<()> {
    if size > limits::OBJECT_BYTES {
        Err(Error::TooLarge("an object is at most 5 TiB".into()))
    } else {
        Ok(())
    }
}

impl Upload {
    pub(crate) async fn begin(
        writes: &Arc<WritePath>,
        owner: &str,
        expected: Option<u64>,
    ) -> Result<Self> {
        check_size(expected.unwrap_or(0))?;
        writes.journal.fence.may_write()?;
        writes.pool.get().check_writable().await?;
        let domain = writes.domains.of(owner)?;
        let small = (domain.chunker.max_len() + SMALL_BATCH) as u64;
        let base_memory = writes
            .memory
            .streams
            .take_or_refuse(2 * expected.map_or(small, |size| size.min(small)) as usize)
            .await?;
        let reservation = writes.space.admit(expected.unwrap_or(0)).await?;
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
            large_buffer_memory: None,
            md5: Some(Arc::default()),
            batches: VecDeque::new(),
            content_builder: ContentBuilder::new(writes.holds.take()),
            reservation,
            base_memory: Some(base_memory),
            ticket: Ticket::new(&writes.intake, &writes.packer),
            is_repeating: false,
            upload_token: writes.packer.uploads.clone(),
        })
    }

    /// Bytes so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Appends bytes. Waits if the backends cannot keep up.
    pub async fn write(&mut self, mut data: Bytes) -> Result<()> {
        check_size(self.size + data.len() as u64)?;
        while !data.is_empty() {
            if self.buffer.len() == self.buffer.capacity() {
                let rest = self.dispatch(false).await?;
                self.renew_buffer(&rest).await?;
            }
            let mut len = data.len().min(self.buffer.capacity() - self.buffer.len());
            if !self.is_repeating {
                len = self.ticket.admit(len, self.expected).await;
            }
            self.buffer.extend_from_slice(&data[..len]);
            data.advance(len);
            self.size += len as u64;
            self.expected = self
                .expected
                .and_then(|expected| expected.checked_sub(len as u64));
        }
        Ok(())
    }

    /// Appends a range of an object. Within one user no data moves, and the upload's MD5 is then
    /// unknown.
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
            self.collect_batches(0).await?;
            self.content_builder.keep_older_hold(&source.hold);
            let mut cursor = Cursor::new(&source.content);
            while !range.is_empty() {
                let start = range.start;
                let pieces = cursor
                    .take(&self.writes.journal, &mut range, u64::MAX)
                    .await?;
                self.content_builder.add(
                    &self.writes,
                    Stored {
                        pieces,
                        pending_packs: Vec::new(),
                    },
                )?;
                self.size += range.start - start;
            }
        }
        Ok(())
    }

    /// Continues after committed content. The last chunk of that content ended only because the
    /// data did, so it is read back and cut anew.
    pub(crate) async fn continue_from(
        &mut self,
        mut content: Content,
        md5: Option<Md5>,
    ) -> Result<()> {
        self.size = content.size();
        self.resumed_at = content.size();
        self.md5 = md5.map(|md5| Arc::new(Mutex::new(md5)));
        let Some(last) = content.runs.pop() else {
            return Ok(());
        };
        let mut pieces = self
            .writes
            .journal
            .query(move |db| runs::pieces(db, &last.id))
            .await?;
        let tail = pieces.pop().ok_or_else(content_gone)?;
        let tail = read_pieces(&self.writes.reads, vec![tail], false)
            .await?
            .concat();
        self.content_builder.reopen(content, pieces);
        self.renew_buffer(&tail).await
    }

    /// Ends the content.
    pub async fn finish(mut self) -> Result<Staged> {
        let (tail, _, hashed) = self.cut(true).await;
        self.collect_batches(0).await?;
        hashed.await?;
        if self.content_builder.size() + tail.len as u64 != self.size {
            return Err(Error::Invalid(
                "the upload went on after a write to it failed".into(),
            ));
        }
        let reservation = self.reserve_for(&tail).await?;
        let md5 = self.md5.take().map(|md5| md5.lock().clone());
        let position = (self.id, self.size);
        let large_buffer_memory = self.large_buffer_memory.take();
        let Self {
            writes,
            owner,
            size,
            resumed_at,
            content_builder,
            base_memory,
            upload_token,
            ..
        } = self;
        let tail = Tail {
            batch: tail,
            position,
            reservation,
            memory: large_buffer_memory,
        };
        Ok(Staged {
            writes,
            owner,
            size,
            resumed_at,
            md5,
            content_builder,
            tail,
            base_memory,
            _upload_token: upload_token,
        })
    }

    /// Empties the buffer into a batch. Also returns the bytes after the last chunk boundary, and a
    /// future that resolves when the MD5 has hashed the whole buffer.
    async fn cut(
        &mut self,
        last: bool,
    ) -> (
        Batch,
        Bytes,
        impl Future<Output = Result<()>> + Send + use<>,
    ) {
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
            let Some(hashing) = hashing else {
                return Ok(());
            };
            hashing.await.map_err(|_| Error::Closed)
        };
        let domain = self.domain.clone();
        let whole = bytes.clone();
        let batch = self
            .writes
            .env
            .cpu(bytes.len(), move || {
                Batch::cut(&domain, &whole, capacity, last)
            })
            .await;
        let rest = bytes.slice(batch.len..);
        (batch, rest, self.writes.env.unless_halted(hashed))
    }

    /// Starts storing what is in the buffer, and returns what could not be cut yet.
    async fn dispatch(&mut self, last: bool) -> Result<Bytes> {
        if self.buffer.is_empty() {
            return Ok(Bytes::new());
        }
        let (batch, rest, hashed) = self.cut(last).await;
        let reservation = self.reserve_for(&batch).await?;
        let large_buffer_memory = self.large_buffer_memory.take();
        let writes = self.writes.clone();
        let position = (self.id, self.size - 1);
        let hold_since = self.content_builder.hold.since;
        self.batches.push_back(self.writes.env.start(async move {
            let stored = batch
                .store(&writes, position, hold_since, reservation)
                .await;
            hashed.await?;
            drop(large_buffer_memory);
            stored
        }));
        Ok(rest)
    }

    /// Splits the space for `batch` off the upload's reservation, reserving more first if that is
    /// too small.
    async fn reserve_for(&mut self, batch: &Batch) -> Result<Reservation> {
        let pool = self.writes.pool.get();
        let mut reservation = self.writes.space.empty_reservation();
        if !self.reservation.covers(&pool, batch.len as u64) {
            self.reservation
                .absorb(self.writes.space.admit(batch.len as u64).await?);
        }
        self.reservation
            .give(&mut reservation, &pool, batch.len as u64);
        Ok(reservation)
    }

    /// Makes a new buffer that starts with `rest`, which the MD5 has been given already. The buffer
    /// is large if there is memory to spare, and the line can take it.
    async fn renew_buffer(&mut self, rest: &[u8]) -> Result<()> {
        // The intake sees only chunks that have reached the packer, so on a slow line little else
        // may be under way.
        let is_slow = self.writes.packer.pace().is_slow();
        let is_paced = |upload: &Self| is_slow && !upload.is_repeating;
        let max_running = if is_paced(self) { 0 } else { MAX_BATCHES - 1 };
        self.collect_batches(max_running).await?;
        let max_len = self.domain.chunker.max_len();
        let needed = self
            .expected
            .filter(|more| *more > 0)
            .map_or(u64::MAX, |more| more + rest.len() as u64);
        let [small, large] = [SMALL_BATCH, BATCH.max(max_len)]
            .map(|new| needed.min((max_len + new) as u64) as usize);
        self.large_buffer_memory = if large > small && !is_paced(self) {
            self.writes.memory.ahead.try_take(large)
        } else {
            None
        };
        if self.large_buffer_memory.is_none() {
            self.collect_batches(1).await?;
        }
        self.buffer = Vec::with_capacity(if self.large_buffer_memory.is_some() {
            large
        } else {
            small
        });
        self.buffer.extend_from_slice(rest);
        self.hashed = rest.len();
        Ok(())
    }

    fn hurry_md5(&self) {
        if let Some(stream) = &self.md5 {
            self.writes.md5.hurry(stream);
        }
    }

    /// Adds the finished batches to the content, in order, and waits until at most `max_running`
    /// batches remain.
    async fn collect_batches(&mut self, max_running: usize) -> Result<()> {
        if max_running < MAX_BATCHES - 1 {
            self.hurry_md5();
        }
        while self.batches.len() > max_running
            || self.batches.front().is_some_and(Task::is_finished)
        {
            let Some(batch) = self.batches.pop_front() else {
                break;
            };
            let stored = batch.join().await?;
            self.is_repeating = stored.pending_packs.is_empty();
            self.content_builder.add(&self.writes, stored)?;
        }
        Ok(())
    }
}
