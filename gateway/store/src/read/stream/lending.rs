//! Hands a read's bytes to a connection, which keeps them for as long as its client likes.
//!
//! A piece shares its buffer with its whole segment. So a piece is handed over as it is only if the
//! budget for lent bytes can pay for the segment. Otherwise the connection gets copies and, if the
//! budget cannot pay for those either, one small block at a time.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify};

use super::{parking::Watched, state::ReaderState};
use crate::{
    Result,
    memory::{Permit, SPOOL_BLOCK},
};

/// The most bytes of a copy.
const COPY: usize = 64 << 10;
/// A read whose spool has less left than this fetches ahead again.
const LOW_SPOOL: usize = 2 << 20;

/// A read that goes no faster than its consumer drops what it was given.
pub(super) struct Paced {
    read: Arc<Mutex<Watched>>,
    /// Each frame has a clone, so the reference count tells how many are out.
    frames: Arc<()>,
    frame_dropped: Arc<Notify>,
}

/// Bytes that the consumer has. The fields are dropped in this order.
struct Frame {
    bytes: Bytes,
    _loan: Option<Arc<Permit>>,
    _count: Arc<()>,
    _signal: NotifyOnDrop,
}

struct NotifyOnDrop(Arc<Notify>);

impl Drop for NotifyOnDrop {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

impl AsRef<[u8]> for Frame {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

enum Step {
    Lend(Bytes, Option<Arc<Permit>>),
    /// Nothing more can be handed over until the consumer has dropped a frame.
    Wait,
    End,
}

impl Paced {
    pub(super) fn new(state: ReaderState) -> Self {
        Self {
            read: Watched::new(state),
            frames: Arc::default(),
            frame_dropped: Arc::default(),
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let frame_dropped = pin!(self.frame_dropped.notified());
            let has_frames_out = Arc::strong_count(&self.frames) > 1;
            let mut read = self.read.lock().await;
            let step = read.state.step(has_frames_out).await?;
            read.watch(&self.read);
            drop(read);
            match step {
                Step::Lend(bytes, loan) => {
                    return Ok(Some(Bytes::from_owner(Frame {
                        bytes,
                        _loan: loan,
                        _count: self.frames.clone(),
                        _signal: NotifyOnDrop(self.frame_dropped.clone()),
                    })));
                }
                Step::Wait => frame_dropped.await,
                Step::End => return Ok(None),
            }
        }
    }
}

impl ReaderState {
    async fn step(&mut self, has_frames_out: bool) -> Result<Step> {
        let is_spooled = self.spool.len() > 0;
        if !is_spooled {
            self.advance().await?;
            if self.ready.is_none() {
                return Ok(Step::End);
            }
            if let Some(loan) = self.loan_for_segment() {
                let piece = self.take_piece(usize::MAX);
                return Ok(Step::Lend(piece, Some(loan)));
            }
        }
        let loan = self.reads.memory.lent.try_take_for(self.holder, COPY);
        if loan.is_none() && has_frames_out {
            return Ok(Step::Wait);
        }
        let most = if loan.is_some() { COPY } else { SPOOL_BLOCK };
        let copy = match is_spooled {
            true => self.take_spooled(most).await?,
            false => Bytes::copy_from_slice(&self.take_piece(most)),
        };
        Ok(Step::Lend(copy, loan.map(Arc::new)))
    }

    /// The loan that lets the pieces of the ready segment go out as they are. A slow client gets
    /// none, since it would keep the loan for long.
    fn loan_for_segment(&mut self) -> Option<Arc<Permit>> {
        let ready = self.ready.as_mut()?;
        if ready.loan.is_none() && self.parked.is_none() {
            let lent = &self.reads.memory.lent;
            ready.loan = lent
                .try_take_for(self.holder, ready.footprint)
                .map(Arc::new);
        }
        ready.loan.clone()
    }

    /// Takes bytes of the ready segment, and frees its memory with the last of them.
    fn take_piece(&mut self, most: usize) -> Bytes {
        let bytes = self.take_ready(most).unwrap_or_default();
        self.ready.take_if(|ready| ready.pieces.is_empty());
        bytes
    }

    async fn take_spooled(&mut self, most: usize) -> Result<Bytes> {
        let before = self.spool.len();
        let bytes = self.spool.pop(most).await?;
        self.count_delivered(bytes.len());
        if before >= LOW_SPOOL && self.spool.len() < LOW_SPOOL {
            self.fetch_ahead().await?;
        }
        Ok(bytes.into())
    }
}
