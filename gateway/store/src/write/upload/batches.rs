//! Cuts an upload's buffer into batches, which are stored in the background.

use std::time::Duration;

use bytes::Bytes;

use super::Upload;
use crate::{
    Error, Result,
    environment::{INLINE_BYTES, Task},
    space::Reservation,
    write::{batch::Batch, md5::MAX_BATCHES},
};

/// New bytes in a batch: enough chunks to fill the SIMD lanes, and few enough to stay in the CPU's
/// cache.
const BATCH: usize = 1 << 20;
/// New bytes in a batch when memory is short.
const SMALL_BATCH: usize = 64 << 10;

impl Upload {
    /// Empties the buffer into a batch. Also returns the bytes after the last chunk boundary, and a
    /// future that resolves when the MD5 has hashed the whole buffer.
    pub(super) async fn cut(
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
    pub(super) async fn dispatch(&mut self, last: bool) -> Result<Bytes> {
        if self.buffer.is_empty() {
            return Ok(Bytes::new());
        }
        let (batch, rest, hashed) = self.cut(last).await;
        let reservation = self.reserve_for(&batch).await?;
        let large_buffer_memory = self.large_buffer_memory.take();
        let writes = self.writes.clone();
        let position = (self.id, self.size - 1);
        let hold = self.content_builder.hold();
        self.batches.push_back(self.writes.env.start(async move {
            let stored = batch.store(&writes, position, hold, reservation).await;
            hashed.await?;
            drop(large_buffer_memory);
            stored
        }));
        Ok(rest)
    }

    /// Splits the space for `batch` off the upload's reservation, reserving more first if that is
    /// too small.
    pub(super) async fn reserve_for(&mut self, batch: &Batch) -> Result<Reservation> {
        let pool = self.writes.pool.get();
        let space = &self.writes.space;
        let bytes = batch.len as u64;
        if !self.reservation.covers(&pool, bytes) {
            // An upload may reserve as much of its rest as it has brought. So of two that do not fit
            // together, the one that is further on gets through.
            let ahead = self.expected.unwrap_or(0).min(self.size - self.resumed_at);
            let more = match space.admit(bytes + ahead).await {
                Err(Error::Full(_)) if ahead > 0 => space.admit(bytes).await,
                admitted => admitted,
            };
            self.reservation.absorb(more?);
        }
        let mut reservation = space.empty_reservation();
        self.reservation.give(&mut reservation, &pool, bytes);
        Ok(reservation)
    }

    /// The most that a small buffer holds. However it is cut, less than this is left over.
    pub(super) fn small_buffer(&self) -> usize {
        self.domain.chunker.max_len() + SMALL_BATCH
    }

    /// What a buffer that starts with `rest` bytes has to hold to take the upload to its end.
    pub(super) fn bytes_to_end(&self, rest: usize) -> usize {
        // A caller that goes on after the announced length may go on for long.
        let more = self.expected.filter(|more| *more > 0 || self.is_ending);
        more.and_then(|more| usize::try_from(more).ok()?.checked_add(rest))
            .unwrap_or(usize::MAX)
    }

    /// Makes a new, empty buffer for `rest` bytes and those that follow. The buffer is large if
    /// there is memory to spare, the line can take it, and the client is quick enough to fill it.
    pub(super) async fn renew_buffer(&mut self, rest: usize) -> Result<()> {
        // The intake sees only chunks that have reached the packer, so on a slow line little else
        // may be under way.
        let is_line_slow = self.writes.packer.pace().is_slow();
        let is_paced = |upload: &Self| is_line_slow && !upload.is_repeating;
        let max_running = if is_paced(self) { 0 } else { MAX_BATCHES - 1 };
        self.collect_batches(max_running).await?;
        let max_len = self.domain.chunker.max_len();
        let needed = self.bytes_to_end(rest);
        let small = needed.min(self.small_buffer());
        let large = needed.min(max_len + BATCH.max(max_len));
        self.large_buffer_memory = if large > small && !is_paced(self) && !self.is_client_slow {
            let ahead = &self.writes.memory.ahead;
            ahead.try_take_for(self.domain.holder, large)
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
        self.waited = Duration::ZERO;
        Ok(())
    }

    pub(super) fn hurry_md5(&self) {
        if let Some(stream) = &self.md5 {
            self.writes.md5.hurry(stream);
        }
    }

    /// Adds the finished batches to the content, in order, and waits until at most `max_running`
    /// batches remain.
    pub(super) async fn collect_batches(&mut self, max_running: usize) -> Result<()> {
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
