//! Content-defined chunking: FastCDC's gear hash and normalised cuts, under a secret table.
//!
//! A chunk may end wherever the hash of its last 64 bytes is below a threshold. That hash depends
//! on nothing else, so two stretches of the input are scanned at once, which hides the latency of
//! each one's chain of additions.

use std::{fmt, ops::Range, sync::Arc};

use crate::{Fingerprinter, kernels::prefetch};

/// The bytes that a hash depends on: each step shifts the older ones up by a bit.
const WINDOW: usize = 64;
const LANES: usize = 2;
/// The bytes that one lane scans in a round. A longer stretch spends less time on filling the
/// window, but scans more bytes past the cut.
const STRETCH: usize = 2048;
/// The bytes that share one shift of the hash.
const GROUP: usize = 4;

type Gear = [u64; 256];

/// The average chunk size was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the average chunk size must be a power of two from 4 KiB to 1 MiB, not {0} bytes")]
pub struct Error(usize);

/// Finds where chunks end. The same seed, average and content always give the same cuts.
///
/// ```
/// let chunker = strew_dedup::Chunker::new(&[1; 32], 4096)?;
/// // A short input is a chunk only once it is known that nothing follows.
/// assert_eq!(chunker.cut(b"short", false), None);
/// assert_eq!(chunker.cut(b"short", true), Some(5));
/// # Ok::<(), strew_dedup::Error>(())
/// ```
#[derive(Clone)]
pub struct Chunker {
    /// The gear table, shifted left by each count below `GROUP`.
    gears: Arc<[Gear; GROUP]>,
    average: usize,
}

impl Chunker {
    /// Chunks will be a quarter to three times `average` long. Without `seed`, their lengths cannot
    /// be predicted.
    pub fn new(seed: &[u8; 32], average: usize) -> Result<Self, Error> {
        if !average.is_power_of_two() || !(4 << 10..=1 << 20).contains(&average) {
            return Err(Error(average));
        }
        // Entry i is the first 8 bytes, little-endian, of HMAC-SHA-1(seed, "gear" || i).
        let labels: [_; 256] = std::array::from_fn(|i| [b'g', b'e', b'a', b'r', i as u8]);
        let macs =
            Fingerprinter::new(seed).fingerprints(&labels.each_ref().map(|label| &label[..]));
        let gear: Gear = std::array::from_fn(|i| u64::from_le_bytes(macs[i].as_chunks().0[0]));
        Ok(Self {
            gears: Arc::new(std::array::from_fn(|shift| {
                gear.map(|entry| entry << shift)
            })),
            average,
        })
    }

    /// The length of the longest chunk. Given this many bytes, [`Chunker::cut`] always finds a cut.
    pub fn max_len(&self) -> usize {
        3 * self.average
    }

    /// The length of the first chunk of `data`; `last` says that nothing follows `data`.
    ///
    /// `None` if `data` is empty or more is needed to decide. The next call scans it again, so
    /// callers that get their input in small pieces should gather [`Chunker::max_len`] first.
    pub fn cut(&self, data: &[u8], last: bool) -> Option<usize> {
        let end = data.len().min(self.max_len());
        // The chance of a cut at each byte is 0.5/average below `normal_len` and 2/average from
        // there on, which gathers chunk lengths around their mean. The factor 5/8 makes that mean
        // equal to `average`.
        let normal_len = self.average / 8 * 5;
        let threshold = 1 << (u64::BITS - self.average.ilog2());
        self.scan(
            data,
            self.average / 4..normal_len.min(end + 1),
            threshold / 2,
        )
        .or_else(|| self.scan(data, normal_len..end + 1, threshold * 2))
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

    /// The first of the `LANES * STRETCH` windows at the start of `data` whose hash is below
    /// `threshold`.
    ///
    /// A group's shifts are all done at its start, which leaves one addition a byte. Until the
    /// group ends, the sum is the hash short of its top bits, so it can rule a cut out but not
    /// prove one.
    fn scan_lanes(&self, data: &[u8], threshold: u64) -> Option<usize> {
        // Unrolling further puts more branches in the loop, which is slow on AMD's Zen.
        const UNROLL: usize = 8;
        let data = &data[..LANES * STRETCH + WINDOW - 1];
        let gears = &*self.gears;
        let limits: [_; GROUP] = std::array::from_fn(|shift| threshold << shift);
        let mut sums: [_; LANES] =
            std::array::from_fn(|lane| self.hash(&data[lane * STRETCH..][..WINDOW - 1]));
        let stopped = (0..STRETCH / UNROLL)
            .map(|step| step * UNROLL)
            .find(|start| {
                prefetch(data.as_ptr().wrapping_add(LANES * (STRETCH + start)));
                (0..UNROLL).any(|at| {
                    sums.iter_mut().enumerate().any(|(lane, sum)| {
                        let window = &data[lane * STRETCH + start + at..][..WINDOW];
                        let early = GROUP - 1 - at % GROUP;
                        *sum <<= if at % GROUP == 0 { GROUP } else { 0 };
                        *sum = sum.wrapping_add(gears[early][usize::from(window[WINDOW - 1])]);
                        *sum < limits[early] && {
                            std::hint::cold_path();
                            self.hash(window) < threshold
                        }
                    })
                })
            })?;
        // Some lane has a cut here, but an earlier lane may have one further on.
        let rest = |lane: usize| WINDOW + lane * STRETCH + stopped..WINDOW + (lane + 1) * STRETCH;
        (0..LANES)
            .find_map(|lane| self.scan_serial(data, rest(lane), threshold))
            .map(|length| length - WINDOW)
    }

    fn scan_serial(&self, data: &[u8], lengths: Range<usize>, threshold: u64) -> Option<usize> {
        if lengths.is_empty() {
            return None;
        }
        let (window, rest) = data[lengths.start - WINDOW..lengths.end - 1].split_at(WINDOW - 1);
        let mut hash = self.hash(window);
        let found = rest.iter().position(|&byte| {
            hash = self.roll(hash, byte);
            hash < threshold
        });
        found.map(|at| lengths.start + at)
    }

    #[inline(never)]
    fn hash(&self, bytes: &[u8]) -> u64 {
        let (groups, rest) = bytes.as_chunks::<GROUP>();
        let hash = groups.iter().fold(0, |hash: u64, group| {
            let entries = group
                .iter()
                .zip(self.gears.iter().rev())
                .map(|(&byte, gear)| gear[usize::from(byte)]);
            entries.fold(hash << GROUP, u64::wrapping_add)
        });
        rest.iter().fold(hash, |hash, &byte| self.roll(hash, byte))
    }

    #[inline(always)]
    fn roll(&self, hash: u64, byte: u8) -> u64 {
        (hash << 1).wrapping_add(self.gears[0][usize::from(byte)])
    }
}

/// Leaves the gear table out, because it is a secret.
impl fmt::Debug for Chunker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chunker")
            .field("average", &self.average)
            .finish_non_exhaustive()
    }
}
