//! Takes in bodies no faster than a slow line drains them.
//!
//! A client gives up if its reply comes long after its last byte, or if one send blocks for long.
//! So little may wait for the line, and yet every upload has to keep moving. The upload that is
//! closest to its end gets most of the line: its client may be waiting already, with the rest of
//! the body in socket buffers. So uploads end one after another, and each lies in few packs. The
//! others get a trickle, and whatever the first leaves unused.

use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::Packer;

/// The bytes that an upload may take at its start, and at a time while the line has room.
const GULP: usize = 64 << 10;
/// An upload that is held back may take a few bytes this often.
const TRICKLE_PERIOD: Duration = Duration::from_secs(2);
/// The part of the line that all trickles together take.
const TRICKLE_SHARE: f64 = 0.5;
/// The bytes of one trickle. A blocked send returns only once a third of the client's buffer is
/// free, and the larger figure frees that much of Linux's largest in well under a minute.
const MIN_TRICKLE: usize = 1 << 10;
const MAX_TRICKLE: usize = 96 << 10;

/// The uploads that have met a slow line.
#[derive(Default)]
pub(super) struct Intake {
    /// The bytes that each upload has left, by its number. An unknown length counts as the longest.
    uploads: Mutex<BTreeMap<u64, u64>>,
}

/// One upload's place in the [`Intake`].
pub(super) struct Ticket {
    intake: Arc<Intake>,
    packer: Arc<Packer>,
    /// Lower is older.
    number: Option<u64>,
    /// The bytes that the upload may take before it asks again.
    credit: usize,
}

impl Ticket {
    pub(super) fn new(intake: &Arc<Intake>, packer: &Arc<Packer>) -> Self {
        Self {
            intake: intake.clone(),
            packer: packer.clone(),
            number: None,
            credit: GULP,
        }
    }

    /// Waits until the upload may take some of `bytes`, and returns how many. `left` is the rest of
    /// its body, if that is known.
    pub(super) async fn admit(&mut self, bytes: usize, left: Option<u64>) -> usize {
        if self.credit == 0 {
            self.credit = self.wait_for_credit(bytes, left).await;
        }
        let admitted = bytes.min(self.credit);
        self.credit -= admitted;
        admitted
    }

    /// Gives up the upload's place, because it takes nothing of the line for now.
    pub(super) fn step_back(&mut self) {
        if let Some(number) = self.number.take() {
            self.intake.uploads.lock().remove(&number);
            self.packer.room.notify_waiters();
        }
    }

    async fn wait_for_credit(&mut self, bytes: usize, left: Option<u64>) -> usize {
        let trickle_due = Instant::now() + TRICKLE_PERIOD;
        let packer = self.packer.clone();
        loop {
            let room = pin!(packer.room.notified());
            let pace = packer.pace();
            if !pace.is_slow() {
                return bytes.max(GULP);
            }
            let loads = if self.is_first(left) { 2 } else { 1 };
            if packer.waiting_bytes() < loads * pace.load {
                return GULP;
            }
            if timeout_at(trickle_due, room).await.is_err() {
                let uploads = self.intake.uploads.lock().len();
                let all = pace.per_second * TRICKLE_PERIOD.as_secs_f64() * TRICKLE_SHARE;
                return (all as usize / uploads).clamp(MIN_TRICKLE, MAX_TRICKLE);
            }
        }
    }

    /// Notes what the upload has left, and returns whether no other is closer to its end. Of equal
    /// uploads, the oldest is first.
    fn is_first(&mut self, left: Option<u64>) -> bool {
        let mut uploads = self.intake.uploads.lock();
        let next_number = uploads.last_key_value().map_or(0, |(last, _)| last + 1);
        let number = *self.number.get_or_insert(next_number);
        uploads.insert(number, left.unwrap_or(u64::MAX));
        let first = uploads.iter().min_by_key(|(_, left)| **left);
        first.is_some_and(|(first, _)| *first == number)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.step_back();
    }
}
