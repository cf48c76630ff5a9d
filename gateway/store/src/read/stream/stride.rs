//! How much a read fetches in one segment, and how far it runs ahead of its client.
//!
//! Providers bill for each request, so segments are large. But no byte of a segment is served until
//! all of it has arrived, and a client may stop at any time. So a read starts small.

use crate::read::ReadPath;

/// The segment of a read from folders, where a request costs nothing.
const LOCAL_SEGMENT: u64 = 4 << 20;
/// The largest segment. It holds a part of the usual 8 MiB with some to spare.
const MAX_SEGMENT: u64 = 17 << 19;
/// The least that is worth the name of a large segment.
pub(super) const MIN_SEGMENT: u64 = 512 << 10;
/// The line's time for a read's first segment, which is from [`MIN_FIRST`] to [`MAX_FIRST`] long.
const FIRST_SECONDS: f64 = 0.25;
const MIN_FIRST: u64 = 1 << 20;
const MAX_FIRST: u64 = 4 << 20;
/// The line's time for any later segment, for all that one read fetches ahead, and for one segment
/// of each read together. The last is how long a client waits for more of its body.
const SEGMENT_SECONDS: f64 = 5.0;
const AHEAD_SECONDS: f64 = 12.0;
const ROUND_SECONDS: f64 = 32.0;
/// A round may take this long if that ends the reads, and so saves each a request. Clients give up
/// after a minute.
const LAST_ROUND_SECONDS: f64 = 48.0;
/// A read runs ahead by at most this many times what its client has taken.
const GROWTH: u64 = 4;
/// A range of an object that is at most this long is taken for a part of a download in parallel,
/// which its client will read to the end.
pub(super) const MAX_PART: u64 = 16 << 20;
/// The first part leaves room on the line for so many, since the others follow at once.
const PARTS_AT_ONCE: usize = 10;

pub(super) struct Stride {
    /// The bytes of the next segment.
    pub(super) segment: u64,
    /// The most bytes that may be fetched and not yet delivered.
    pub(super) ahead: u64,
    /// Whether to save requests, at the price of a lookup or a wait.
    pub(super) is_billed: bool,
}

impl Stride {
    /// For a read that has delivered `delivered` bytes, and has `left` that are in no segment yet.
    pub(super) fn new(reads: &ReadPath, is_part: bool, delivered: u64, left: u64) -> Self {
        let speed = reads.shares.download_speed();
        let carried_in = |seconds: f64| (speed * seconds) as u64;
        let is_billed = !reads.shares.pool().is_local();
        let least_readers = if is_part { PARTS_AT_ONCE } else { 1 };
        let readers = reads.ahead.reads().max(least_readers) as f64;
        let round = ROUND_SECONDS / readers;
        let last_round = LAST_ROUND_SECONDS / readers;
        let mut segment = carried_in(SEGMENT_SECONDS.min(round));
        let mut last_segment = carried_in((1.25 * SEGMENT_SECONDS).min(last_round));
        let mut ahead = carried_in(AHEAD_SECONDS.min(round));
        if is_part {
            // The other parts keep the line busy.
            ahead = ahead.min(carried_in(FIRST_SECONDS));
        } else if is_billed {
            let first = carried_in(FIRST_SECONDS).clamp(MIN_FIRST, MAX_FIRST);
            let earned = first.max(delivered.saturating_mul(GROWTH));
            segment = segment.min(earned);
            last_segment = last_segment.min(earned);
            // A line that brings two segments in the time for the first gets both at once.
            let at_once = carried_in(FIRST_SECONDS).min(2 * MAX_FIRST);
            ahead = ahead.min(earned.max(at_once));
        }
        // Three segments fit in memory, at two bytes for each.
        let by_memory = reads.memory.ahead.total() as u64 / 6;
        let largest = match is_billed {
            true => MAX_SEGMENT.min(by_memory),
            false => LOCAL_SEGMENT,
        };
        segment = segment.min(largest).max(MIN_SEGMENT);
        // A short rest is not worth a request of its own.
        if is_billed && left <= last_segment.min(largest).max(segment + segment / 4) {
            segment = left;
        }
        Self {
            segment: segment.min(left),
            ahead,
            is_billed,
        }
    }
}
