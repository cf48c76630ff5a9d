//! MD5 for ETags, with a state that can be stored and many streams hashed at once.

use std::fmt;

use crate::{
    kernels::{self, Job},
    padding::{Block, Padded},
};

const VERSION: u8 = 1;

/// A running MD5.
///
/// ```
/// use strew_dedup::Md5;
///
/// let mut md5 = Md5::default();
/// md5.update(b"a");
/// let mut resumed = Md5::from_bytes(&md5.to_bytes()).unwrap();
/// resumed.update(b"bc");
/// assert_eq!(u128::from_be_bytes(resumed.finish()), 0x900150983cd24fb0d6963f7d28e17f72);
/// ```
#[derive(Clone)]
pub struct Md5 {
    state: [u32; 4],
    len: u64,
    /// The incomplete last block. Only its first `len % 64` bytes are in use.
    partial: Block,
}

impl Default for Md5 {
    fn default() -> Self {
        Self {
            state: [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476],
            len: 0,
            partial: [0; 64],
        }
    }
}

impl Md5 {
    /// Hashes `data`.
    pub fn update(&mut self, data: &[u8]) {
        Self::update_many(&mut [(self, data)]);
    }

    /// Hashes each stream's data, of any lengths. One MD5 leaves most of a core idle, so several
    /// cost little more.
    pub fn update_many(jobs: &mut [(&mut Md5, &[u8])]) {
        kernels::run(
            &kernels::MD5,
            jobs.iter_mut()
                .map(|(md5, data)| md5.absorb(data))
                .collect(),
        );
    }

    /// The digest of everything so far. The stream may go on.
    pub fn finish(&self) -> [u8; 16] {
        let mut state = self.state;
        kernels::md5_one(
            &mut state,
            Padded::new(self.buffered(), self.len.wrapping_mul(8).to_le_bytes()).blocks(),
        );
        std::array::from_fn(|i| state[i / 4].to_le_bytes()[i % 4])
    }

    /// The running state: a version, four words, the length, and up to 63 bytes of the data itself,
    /// in the clear.
    pub fn to_bytes(&self) -> Vec<u8> {
        [
            &[VERSION],
            self.state.map(u32::to_le_bytes).as_flattened(),
            &self.len.to_le_bytes(),
            self.buffered(),
        ]
        .concat()
    }

    /// Resumes from [`Md5::to_bytes`]. `None` if the version or the length is wrong.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (state, rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<16>()?;
        let (len, buffered) = rest.split_first_chunk()?;
        let state = std::array::from_fn(|i| u32::from_le_bytes(state.as_chunks().0[i]));
        let mut md5 = Self {
            state,
            len: u64::from_le_bytes(*len),
            partial: [0; 64],
        };
        (buffered.len() == md5.buffered().len()).then(|| {
            md5.partial[..buffered.len()].copy_from_slice(buffered);
            md5
        })
    }

    fn buffered(&self) -> &[u8] {
        &self.partial[..(self.len % 64) as usize]
    }

    /// Completes the buffered block from the start of `data`, and buffers the incomplete block at
    /// its end. Returns the whole blocks in between as a job, which the caller must run.
    fn absorb<'a>(&'a mut self, mut data: &'a [u8]) -> Job<'a, 4> {
        let buffered = self.buffered().len();
        self.len = self.len.wrapping_add(data.len() as u64);
        if buffered > 0 {
            let head;
            (head, data) = data.split_at(data.len().min(64 - buffered));
            self.partial[buffered..][..head.len()].copy_from_slice(head);
            if buffered + head.len() == 64 {
                kernels::md5_one(&mut self.state, &[self.partial]);
            }
        }
        let (blocks, tail) = data.as_chunks();
        self.partial[..tail.len()].copy_from_slice(tail);
        Job {
            state: &mut self.state,
            blocks,
        }
    }
}

/// Leaves the state out: it holds a user's data.
impl fmt::Debug for Md5 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Md5")
            .field("len", &self.len)
            .finish_non_exhaustive()
    }
}
