//! An upload has memory only for a turn. While its client is slow, it is parked: the bytes that are
//! not cut yet lie in a spool, and more join them there until they are worth a batch.
//!
//! Chunks end where they would have ended without the pause, so a slow upload deduplicates like any
//! other.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use futures::future::poll_immediate;
use tokio::time::{Instant, timeout};

use super::{Upload, turn::Turn};
use crate::{
    Result,
    memory::{IDLE_AT_MOST, IDLE_IF_AWAITED, IDLE_IF_SHORT, SPOOL_BLOCK, WAIT_LIMIT},
};

/// If others wait for memory, a turn ends with the first batch after this time.
const TURN: Duration = Duration::from_millis(250);
/// The bytes that are read from the spool at once.
const UNSPOOL: usize = 64 << 10;

impl Upload {
    /// Awaits `client`, which is whatever brings the next bytes. If that takes long, the upload
    /// gives its memory and its reserved room back meanwhile. After an error, or if this call is
    /// cancelled, the upload cannot be finished.
    pub async fn wait_for<T>(&mut self, client: impl Future<Output = T>) -> Result<T> {
        let mut client = pin!(client);
        let mut arrived = poll_immediate(&mut client).await;
        let mut idle = Duration::ZERO;
        while arrived.is_none() && self.turn.is_some() {
            let patience = match self.writes.memory.streams.is_awaited() {
                true => IDLE_IF_AWAITED,
                false => IDLE_IF_SHORT,
            };
            let start = Instant::now();
            arrived = timeout(patience, &mut client).await.ok();
            idle += start.elapsed();
            self.waited += start.elapsed();
            if idle >= IDLE_AT_MOST || self.is_in_the_way() {
                self.is_client_slow = true;
                self.ticket.step_back();
                let is_parked = self.park().await?;
                self.reservation = self.writes.space.empty_reservation();
                if !is_parked {
                    break;
                }
            }
        }
        Ok(match arrived {
            Some(arrived) => arrived,
            None => client.await,
        })
    }

    /// Whether the upload's client is too slow for the memory that others could use.
    fn is_in_the_way(&self) -> bool {
        let memory = &self.writes.memory;
        let turn = self.turn.as_ref().map(|turn| &turn.memory);
        let large = self.large_buffer_memory.as_ref();
        if self.waited < IDLE_IF_SHORT {
            return self.waited >= IDLE_IF_AWAITED && memory.streams.is_awaited();
        }
        turn.is_some_and(|own| memory.streams.is_short(own.bytes()))
            || large.is_some_and(|own| memory.ahead.is_short(own.bytes()))
    }

    pub(super) fn is_turn_over(&self) -> bool {
        let has_lasted = |turn: &Turn| turn.began.elapsed() >= TURN;
        self.turn.as_ref().is_some_and(has_lasted) && self.writes.memory.streams.is_awaited()
    }

    /// Whether a parked upload had better stay parked for `bytes` more.
    pub(super) fn is_better_spooled(&self, bytes: usize) -> bool {
        let worth_a_turn = match self.is_client_slow {
            true => self.small_buffer(),
            false => SPOOL_BLOCK,
        };
        self.spool.len() + bytes < worth_a_turn && self.expected != Some(bytes as u64)
    }

    /// Has the whole chunks in the buffer stored, moves the rest to the spool and ends the turn.
    /// Returns false, and keeps the turn, if the disk cannot take the rest.
    pub(super) async fn park(&mut self) -> Result<bool> {
        let rest = if self.buffer.len() >= self.domain.chunker.max_len() {
            let rest = self.dispatch(false).await?;
            self.hashed = rest.len();
            // The rest would keep the whole buffer allocated.
            Bytes::copy_from_slice(&rest)
        } else {
            std::mem::take(&mut self.buffer).into()
        };
        self.collect_batches(0).await?;
        if self.spool.push(vec![rest.clone()]).await {
            self.end_turn();
            return Ok(true);
        }
        self.renew_buffer(rest.len()).await?;
        self.buffer.extend_from_slice(&rest);
        Ok(false)
    }

    /// Call this only when the buffer is empty and no batch is under way.
    pub(super) fn end_turn(&mut self) {
        self.buffer = Vec::new();
        self.large_buffer_memory = None;
        self.turn = None;
    }

    /// Waits for memory, and moves the spooled bytes to a new buffer.
    pub(super) async fn take_turn(&mut self) -> Result<()> {
        let spooled = self.spool.len();
        self.take_turn_for(spooled).await?;
        self.renew_buffer(spooled).await?;
        while self.spool.len() > 0 {
            let bytes = self.spool.pop(UNSPOOL).await?;
            self.buffer.extend_from_slice(&bytes);
        }
        Ok(())
    }

    /// Waits for the memory to go on from `rest` bytes that are not cut yet.
    pub(super) async fn take_turn_for(&mut self, rest: usize) -> Result<()> {
        let bytes = 2 * self.bytes_to_end(rest).min(self.small_buffer());
        let streams = &self.writes.memory.streams;
        let memory = streams.take_within(self.domain.holder, bytes, WAIT_LIMIT);
        self.turn = Some(Turn {
            memory: memory.await?,
            began: Instant::now(),
            _md5_lane: self.writes.md5.expect_stream(),
        });
        Ok(())
    }
}
