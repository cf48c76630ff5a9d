//! The new chunks that wait for the line, and the choice of those that make up the next pack.
//!
//! Each large upload fills a parcel of its own, and small uploads share one. A pack is made of
//! whole parcels. So an object lies in long stretches even if many were uploaded at once, and
//! reading it takes few requests.

use std::{cmp::Reverse, sync::Arc};

use tokio::time::Instant;

use super::pace::Pace;
use crate::{
    journal::PendingPack, memory::Permit, name::Fingerprint, pack::Item, shares::SMALL_TRANSFER,
    space::Reservation,
};

/// The id of an upload, and an offset in the upload. A pack's chunks are sorted by this, so that an
/// object's chunks lie together.
pub(super) type UploadPosition = (i64, u64);

/// Chunks that will go into the same pack.
pub(super) struct Parcel {
    /// The upload that fills the parcel; `None` for the parcel that small uploads share.
    pub(super) upload: Option<i64>,
    pub(super) pending: Arc<PendingPack>,
    pub(super) items: Vec<(UploadPosition, Item)>,
    /// The chunks among `items` that replace a stored copy which cannot be read.
    pub(super) heals: Vec<Fingerprint>,
    pub(super) bytes: usize,
    pub(super) reservation: Reservation,
    pub(super) memory: Vec<Permit>,
    /// Whether to send the parcel without waiting for it to fill.
    pub(super) is_wanted: bool,
    /// Whether the parcel takes no more chunks, and leaves when the line has room.
    pub(super) is_closed: bool,
    /// When chunks were last added.
    pub(super) touched: Instant,
}

impl Parcel {
    fn memory_bytes(&self) -> usize {
        self.memory.iter().map(Permit::bytes).sum()
    }
}

/// The parcels of one pack.
pub(super) struct Load {
    pub(super) parcels: Vec<Parcel>,
    pub(super) bytes: usize,
    /// Whether the pack is less than half full, and leaves only because a client waits.
    pub(super) is_partial: bool,
}

#[derive(Default)]
pub(super) struct Parcels {
    /// Oldest first.
    pub(super) waiting: Vec<Parcel>,
    /// The bytes of chunks that wait for memory before they can join a parcel.
    pub(super) outside: usize,
    /// The bytes of the packs on their way to the backends.
    pub(super) sending: usize,
    /// Whether a partial pack is being sent or committed. Only one is at a time.
    pub(super) partial_under_way: bool,
}

impl Parcels {
    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting.iter().map(|parcel| parcel.bytes).sum()
    }

    /// The parcel of `upload` that has room for `bytes` more. `open` makes it if there is none.
    pub(super) fn with_room(
        &mut self,
        upload: Option<i64>,
        bytes: usize,
        pace: &Pace,
        open: impl FnOnce() -> Parcel,
    ) -> &mut Parcel {
        let is_open = |parcel: &Parcel| parcel.upload == upload && !parcel.is_closed;
        if let Some(index) = self.waiting.iter().position(is_open) {
            if self.waiting[index].bytes + bytes <= pace.pack {
                return &mut self.waiting[index];
            }
            self.waiting[index].is_closed = true;
        }
        let index = self.waiting.len();
        self.waiting.push(open());
        &mut self.waiting[index]
    }

    /// Takes the parcels of the next pack, if one is due and the line has room for it. The choice
    /// is made as late as that, so that parcels grow while they wait.
    pub(super) fn next_load(&mut self, pace: &Pace) -> Option<Load> {
        let (mut chosen, is_partial) = self.choose(pace)?;
        let bytes = self.bytes_of(&chosen);
        self.sending += bytes;
        self.partial_under_way |= is_partial;
        chosen.sort_unstable_by_key(|index| Reverse(*index));
        let mut parcels: Vec<_> = chosen.iter().map(|it| self.waiting.remove(*it)).collect();
        parcels.reverse();
        Some(Load {
            parcels,
            bytes,
            is_partial,
        })
    }

    /// The indices of the next pack's parcels, and whether that pack is partial.
    fn choose(&self, pace: &Pace) -> Option<(Vec<usize>, bool)> {
        let has_room = |chosen: &[usize]| {
            self.sending == 0 || self.sending + self.bytes_of(chosen) <= pace.sending
        };
        let wanted = self.fill(self.indices(|it| it.is_wanted), pace.pack);
        let is_partial = self.bytes_of(&wanted) < pace.pack / 2;
        let must_wait = is_partial && self.partial_under_way;
        let may_go = !wanted.is_empty() && !must_wait;
        if may_go && has_room(&wanted) {
            return Some((wanted, is_partial));
        }
        if may_go {
            // A small write does not wait for room on the line.
            let is_small = |it: &Parcel| it.is_wanted && it.bytes <= SMALL_TRANSFER / 2;
            let small = self.fill(self.indices(is_small), SMALL_TRANSFER / 2);
            return (!small.is_empty() && !self.partial_under_way).then_some((small, true));
        }
        let mut candidates = self.indices(|it| it.is_closed);
        if candidates.is_empty() && self.is_crowded(pace) {
            candidates = self.indices(|_| true);
            candidates.sort_by_key(|index| Reverse(self.waiting[*index].bytes));
        }
        // Once the pack is half full, the smaller parcels stay and grow.
        let mut chosen = self.fill(candidates, pace.pack);
        while let [rest @ .., _] = &chosen[..]
            && !rest.is_empty()
            && self.bytes_of(rest) >= pace.pack / 2
        {
            chosen.pop();
        }
        (!chosen.is_empty() && has_room(&chosen)).then_some((chosen, false))
    }

    /// Whether so much waits that uploads are held back, or soon will be.
    fn is_crowded(&self, pace: &Pace) -> bool {
        let memory: usize = self.waiting.iter().map(Parcel::memory_bytes).sum();
        self.waiting_bytes() >= pace.load || memory + self.outside + pace.pack / 2 > pace.waiting
    }

    fn indices(&self, test: impl Fn(&Parcel) -> bool) -> Vec<usize> {
        let all = 0..self.waiting.len();
        all.filter(|index| test(&self.waiting[*index])).collect()
    }

    fn bytes_of(&self, indices: &[usize]) -> usize {
        indices.iter().map(|it| self.waiting[*it].bytes).sum()
    }

    /// The first of `candidates`, and each later one that still fits in `room`.
    fn fill(&self, mut candidates: Vec<usize>, room: usize) -> Vec<usize> {
        let mut taken = 0;
        candidates.retain(|index| {
            let bytes = self.waiting[*index].bytes;
            let fits = taken == 0 || taken + bytes <= room;
            taken += if fits { bytes } else { 0 };
            fits
        });
        candidates
    }
}
