//! MD5 (RFC 1321) in SIMD lanes, and in general registers.
//!
//! MD5's speed is set by the latency of one step: four instructions with AVX-512, four or five in
//! general registers, and five or six with AVX2, which has no rotation.

use std::num::Wrapping;

use super::{
    Job, Kernel,
    lanes::{Hash, Lanes, Words, X4, X8, X16, kernel, unrolled},
};

pub(super) fn kernels() -> impl Iterator<Item = Kernel<4>> {
    let kernels = [
        Some(Kernel::new("scalar", 1, scalar)),
        kernel!("AVX2, 4 lanes", Md5<false>, 4, X4, "avx2"),
        kernel!("AVX2, 8 lanes", Md5<false>, 4, X8, "avx2"),
        kernel!("AVX-512, 4 lanes", Md5<true>, 4, X4, "avx512vl"),
        kernel!("AVX-512, 8 lanes", Md5<true>, 4, X8, "avx512vl"),
        kernel!("AVX-512, 16 lanes", Md5<true>, 4, X16, "avx512bw"),
    ];
    kernels.into_iter().flatten()
}

/// Entry i is the first 32 fractional bits of |sin(i + 1)|.
#[rustfmt::skip]
const SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
    0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
    0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
    0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
    0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
    0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
    0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
    0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
];

const SHIFTS: [[u32; 4]; 4] = [
    [7, 12, 17, 22],
    [5, 9, 14, 20],
    [4, 11, 16, 23],
    [6, 10, 15, 21],
];

/// `ROTATES` says that a rotation is one instruction.
struct Md5<const ROTATES: bool>;

impl<const ROTATES: bool> Hash<4> for Md5<ROTATES> {
    #[inline(always)]
    fn rounds<V: Lanes>(state: [V; 4], words: [V; 16]) -> [V; 4] {
        Self::steps(state, |index| words[index])
    }
}

impl<const ROTATES: bool> Md5<ROTATES> {
    #[inline(always)]
    fn steps<V: Words>(mut state: [V; 4], word: impl Fn(usize) -> V) -> [V; 4] {
        unrolled!(round in [0 1 2 3] {
            unrolled!(index in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] {
                let word = word([index, 5 * index + 1, 3 * index + 5, 7 * index][round] % 16);
                state = Self::step(state, word, round, index);
            });
        });
        state
    }

    #[inline(always)]
    fn step<V: Words>([a, b, c, d]: [V; 4], word: V, round: usize, index: usize) -> [V; 4] {
        // Only `b` depends on the previous step, so the terms that do not need `b` are summed
        // first.
        let ready = ((a + word).pinned() + a.splat(SINES[16 * round + index])).pinned();
        let not_d = d ^ d.splat(!0);
        let sum = match round {
            0 => ready + b.choose(c, d),
            // The two halves of a choice share no bit, so they can be added one by one.
            1 => (ready + (c & not_d)).pinned() + (b & d),
            2 => ready + (b ^ (c ^ d).pinned()),
            _ => ready + (c ^ (b | not_d)),
        };
        let bits = SHIFTS[round][index % 4];
        // The two halves of a rotation share no bit either. Adding them one by one spares a cycle
        // on a CPU that shifts one vector at a time.
        let next = match ROTATES {
            true => b + sum.rotate_left(bits),
            false => (b + sum.shift_left(bits)).pinned() + sum.shift_right(32 - bits),
        };
        [d, next, b, c]
    }
}

/// Hashes one stream in general registers, with a shorter dependency chain than the `md-5` crate.
/// There is no such kernel for two streams, because four SIMD lanes are faster even when half
/// empty.
fn scalar(jobs: &mut [Job<'_, 4>], count: usize) {
    let mut state = jobs[0].state.map(Wrapping);
    for block in &jobs[0].blocks[..count] {
        let mixed = Md5::<true>::steps(state, |index| {
            Wrapping(u32::from_le_bytes(block.as_chunks().0[index]))
        });
        state = std::array::from_fn(|i| state[i] + mixed[i]);
    }
    *jobs[0].state = state.map(|word| word.0);
}
