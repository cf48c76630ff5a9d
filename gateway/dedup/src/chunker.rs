//! Content-defined chunking: FastCDC's gear hash and normalised cuts, under a secret table.
//!
//! A chunk may end wherever the hash of its last 64 bytes is below a threshold. That hash depends on nothing else,
//! so several stretches of the input are scanned at once, which hides the latency of each one's chain of additions.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::Fingerprinter;
use crate::kernels::prefetch;

/// The bytes that a hash depends on: each step shifts the older ones up by a bit.
const WINDOW: usize = 64;
const LANES: usize = 4;
/// What one lane scans in a round. Longer stretches spend less on filling the window, and more past the cut.
const STRETCH: usize = 1024;

/// The average chunk size was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the average chunk size must be a power of two from 4 KiB to 1 MiB, not {0} bytes")]
pub struct Error(usize);

/// Finds where chunks end. The same seed, average and content always give the same cuts.
#[derive(Clone)]
pub struct Chunker {
    gear: Arc<[u64; 256]>,
    average: usize,
}

impl Chunker {
    /// Chunks will be a quarter to three times `average` long. Without `seed`, their lengths cannot be predicted.
    pub fn new(seed: &[u8; 32], average: usize) -> Result<Self, Error> {
        if !average.is_power_of_two() || !(4 << 10..=1 << 20).contains(&average) {
            return Err(Error(average));
        }
        // Entry i is the first 8 bytes, little-endian, of HMAC-SHA-1(seed, "gear" || i).
        let labels: [_; 256] = std::array::from_fn(|i| [b'g', b'e', b'a', b'r', i as u8]);
        let macs = Fingerprinter::new(seed).fingerprints(&labels.each_ref().map(|label| &label[..]));
        let gear = std::array::from_fn(|i| u64::from_le_bytes(macs[i].as_chunks().0[0]));
        Ok(Self { gear: Arc::new(gear), average })
    }

    /// The longest chunk. Given this much, [`Chunker::cut`] always decides.
    pub fn max_len(&self) -> usize {
        3 * self.average
    }

    /// The length of the first chunk of `data`; `last` says that nothing follows `data`.
    ///
    /// `None` if `data` is empty or more is needed to decide. The next call scans it again, so callers that get
    /// their input in small pieces should gather [`Chunker::max_len`] first.
    pub fn cut(&self, data: &[u8], last: bool) -> Option<usize> {
        let end = data.len().min(self.max_len());
        // A cut is half as likely as 1/average before this length and twice as likely from it on, which gathers the
        // lengths around their mean. At 5/8, that mean is the average.
        let eased = self.average / 8 * 5;
        let threshold = 1 << (u64::BITS - self.average.ilog2());
        self.scan(data, self.average / 4..eased.min(end + 1), threshold / 2)
            .or_else(|| self.scan(data, eased..end + 1, threshold * 2))
            .or((end == self.max_len() || (last && end > 0)).then_some(end))
    }

    /// The least of `lengths` at which the hash is below `threshold`.
    fn scan(&self, data: &[u8], mut lengths: Range<usize>, threshold: u64) -> Option<usize> {
        while lengths.len() >= LANES * STRETCH {
            if let Some(found) = self.scan_lanes(&data[lengths.start - WINDOW..], threshold) {
                return Some(lengths.start + found);
            }
            lengths.start += LANES * STRETCH;
        }
        self.scan_serial(data, lengths, threshold)
    }

    /// The first of the `LANES * STRETCH` windows at the start of `data` whose hash is below `threshold`.
    fn scan_lanes(&self, data: &[u8], threshold: u64) -> Option<usize> {
        const UNROLL: usize = 16;
        let data = &data[..LANES * STRETCH + WINDOW - 1];
        let gear = &*self.gear;
        let mut hashes = [0; LANES];
        for at in 0..WINDOW - 1 {
            for (lane, hash) in hashes.iter_mut().enumerate() {
                *hash = roll(gear, *hash, data[lane * STRETCH + at]);
            }
        }
        let stopped = (0..STRETCH / UNROLL).map(|step| step * UNROLL).find(|start| {
            // A step scans as much as one cache line of the next round.
            prefetch(data.as_ptr().wrapping_add(LANES * (STRETCH + start)));
            (0..UNROLL).any(|at| {
                hashes.iter_mut().enumerate().any(|(lane, hash)| {
                    *hash = roll(gear, *hash, data[lane * STRETCH + WINDOW - 1 + start + at]);
                    *hash < threshold
                })
            })
        })?;
        // Some lane has a cut here, but an earlier lane may have one further on.
        let rest = |lane: usize| WINDOW + lane * STRETCH + stopped..WINDOW + (lane + 1) * STRETCH;
        (0..LANES).find_map(|lane| self.scan_serial(data, rest(lane), threshold)).map(|length| length - WINDOW)
    }

    fn scan_serial(&self, data: &[u8], lengths: Range<usize>, threshold: u64) -> Option<usize> {
        if lengths.is_empty() {
            return None;
        }
        let (window, rest) = data[lengths.start - WINDOW..lengths.end - 1].split_at(WINDOW - 1);
        let mut hash = window.iter().fold(0, |hash, &byte| roll(&self.gear, hash, byte));
        let found = rest.iter().position(|&byte| {
            hash = roll(&self.gear, hash, byte);
            hash < threshold
        });
        found.map(|at| lengths.start + at)
    }
}

#[inline(always)]
fn roll(gear: &[u64; 256], hash: u64, byte: u8) -> u64 {
    (hash << 1).wrapping_add(gear[usize::from(byte)])
}

/// Leaves the table out: it is a secret.
impl fmt::Debug for Chunker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chunker").field("average", &self.average).finish_non_exhaustive()
    }
}
