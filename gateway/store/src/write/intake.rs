//! Takes in bodies no faster than a slow line drains them.
//!
//! A client gives up if its reply comes long after its last byte, or if one send blocks for long.
//! So little may wait for the line, and yet every upload has to keep moving. The oldest upload gets
//! most of the line, so that uploads end one after another and each lies in few packs. The others
//! get a trickle, and whatever the oldest leaves unused.

use std::{collections::BTreeSet, pin::pin, sync::Arc, time::Duration};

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

/// The uploads that have asked for the line, in the order of their first asking.
#[derive(Default)]
pub(super) struct Intake {
    numbers: Mutex<BTreeSet<u64>>,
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

    /// Waits until the upload may take some of `bytes`, and returns how many.
    pub(super) async fn admit(&mut self, bytes: usize) -> usize {
        if self.credit == 0 {
            self.credit = self.wait_for_credit(bytes).await;
        }
        let admitted = bytes.min(self.credit);
        self.credit -= admitted;
        admitted
    }

    async fn wait_for_credit(&mut self, bytes: usize) -> usize {
        let number = *self.number.get_or_insert_with(|| {
            let mut numbers = self.intake.numbers.lock();
            let number = numbers.last().map_or(0, |last| last + 1);
            numbers.insert(number);
            number
        });
        let trickle_due = Instant::now() + TRICKLE_PERIOD;
        loop {
            let departure = pin!(self.packer.departures.notified());
            let pace = self.packer.pace();
            if !pace.is_slow() {
                return bytes.max(GULP);
            }
            let is_oldest = self.intake.numbers.lock().first() == Some(&number);
            let loads = if is_oldest { 2 } else { 1 };
            if self.packer.waiting_bytes() < loads * pace.load {
                return GULP;
            }
            if timeout_at(trickle_due, departure).await.is_err() {
                let uploads = self.intake.numbers.lock().len();
                let all = pace.per_second * TRICKLE_PERIOD.as_secs_f64() * TRICKLE_SHARE;
                return (all as usize / uploads).clamp(MIN_TRICKLE, MAX_TRICKLE);
            }
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            self.intake.numbers.lock().remove(&number);
        }
    }
}
