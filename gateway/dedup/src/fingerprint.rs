//! HMAC-SHA-1 of many chunks at once.

use std::fmt;

use crate::{
    kernels::{self, Job, Kernel},
    padding::{Block, Padded},
};

type State = [u32; 5];

const INITIAL: State = [
    0x6745_2301,
    0xefcd_ab89,
    0x98ba_dcfe,
    0x1032_5476,
    0xc3d2_e1f0,
];

/// Computes the fingerprints of chunks under one key.
///
/// ```
/// use strew_dedup::Fingerprinter;
///
/// let ours = Fingerprinter::new(&[1; 32]).fingerprints(&[b"same", b"same", b"other"]);
/// assert_eq!(ours[0], ours[1]);
/// assert_ne!(ours[0], ours[2]);
/// assert_ne!(ours[0], Fingerprinter::new(&[2; 32]).fingerprints(&[b"same"])[0]);
/// ```
#[derive(Clone)]
pub struct Fingerprinter {
    /// The state of SHA-1 after HMAC's inner key block.
    inner: State,
    /// The state of SHA-1 after HMAC's outer key block.
    outer: State,
    kernels: &'static [Kernel<5>],
}

impl Fingerprinter {
    /// Prepares `key`, which costs two blocks of SHA-1. The first call in a process also times the
    /// kernels, which takes about a millisecond.
    pub fn new(key: &[u8; 32]) -> Self {
        let [inner, outer] = [0x36, 0x5c].map(|pad| {
            let mut state = INITIAL;
            sha1::block_api::compress(
                &mut state,
                &[std::array::from_fn(|i| key.get(i).unwrap_or(&0) ^ pad)],
            );
            state
        });
        Self {
            inner,
            outer,
            kernels: &kernels::SHA1,
        }
    }

    /// For benchmarks: each of this CPU's kernels by name, with a fingerprinter that uses no other.
    pub fn by_kernel(&self) -> impl Iterator<Item = (&'static str, Self)> {
        self.kernels
            .chunks(1)
            .map(|kernels| (kernels[0].name, Self { kernels, ..*self }))
    }

    /// The HMAC-SHA-1 of each chunk. The more chunks in a call, the more SIMD lanes are busy; 16
    /// fill the widest.
    pub fn fingerprints(&self, chunks: &[&[u8]]) -> Vec<[u8; 20]> {
        let inner = self.finish(self.inner, chunks.iter().copied());
        self.finish(self.outer, inner.iter().map(|digest| &digest[..]))
    }

    /// Hashes each message to its end from `start`, the state after one key block.
    fn finish<'a>(
        &self,
        start: State,
        messages: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) -> Vec<[u8; 20]> {
        let mut states = vec![start; messages.len()];
        self.compress(
            &mut states,
            messages.clone().map(|message| message.as_chunks().0),
        );
        let pad = |message: &[u8]| {
            let bits = (64 + message.len() as u64) * 8;
            Padded::new(message.as_chunks::<64>().1, bits.to_be_bytes())
        };
        let ends: Vec<_> = messages.map(pad).collect();
        self.compress(&mut states, ends.iter().map(Padded::blocks));
        states
            .iter()
            .map(|state| std::array::from_fn(|i| state[i / 4].to_be_bytes()[i % 4]))
            .collect()
    }

    fn compress<'a>(&self, states: &'a mut [State], blocks: impl Iterator<Item = &'a [Block]>) {
        kernels::run(
            self.kernels,
            states
                .iter_mut()
                .zip(blocks)
                .map(|(state, blocks)| Job { state, blocks })
                .collect(),
        );
    }
}

/// Leaves the states out, because whoever has them can compute fingerprints without the key.
impl fmt::Debug for Fingerprinter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fingerprinter").finish_non_exhaustive()
    }
}
