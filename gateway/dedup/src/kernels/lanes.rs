//! One 32-bit word of each of several streams, in an x86 register.
//!
//! The operations are the plain ones of AVX2. Where AVX-512 is enabled, the compiler fuses them
//! into its rotations and three-input logic, so one description of a hash serves every width.

use std::{
    arch::{asm, x86_64::*},
    num::Wrapping,
    ops::{Add, BitAnd, BitOr, BitXor},
};

use super::{Job, prefetch};
use crate::padding::Block;

/// Repeats `$body` for each value, so that every index and shift in it is a constant.
macro_rules! unrolled {
    ($index:ident in [$($value:literal)*] $body:block) => {
        $({
            let $index: usize = $value;
            $body
        })*
    };
}
pub(super) use unrolled;

const MAX_LANES: usize = 16;

/// How many blocks ahead each stream is prefetched.
const AHEAD: usize = 6;

/// What the steps of a hash compute with: one word of each stream.
pub(super) trait Words:
    Copy + Add<Output = Self> + BitAnd<Output = Self> + BitOr<Output = Self> + BitXor<Output = Self>
{
    /// A value that holds `word` for every stream.
    fn splat(self, word: u32) -> Self;

    fn shift_left(self, bits: u32) -> Self;

    fn shift_right(self, bits: u32) -> Self;

    /// The same value, hidden from the compiler, which would otherwise reorder a sum and lengthen
    /// the critical path.
    fn pinned(self) -> Self;

    #[inline(always)]
    fn rotate_left(self, bits: u32) -> Self {
        self.shift_left(bits) | self.shift_right(32 - bits)
    }

    /// The bits of `ones` where `self` has a one, else those of `zeros`.
    #[inline(always)]
    fn choose(self, ones: Self, zeros: Self) -> Self {
        zeros ^ (self & (ones ^ zeros))
    }
}

/// One stream, in a general register.
impl Words for Wrapping<u32> {
    #[inline(always)]
    fn splat(self, word: u32) -> Self {
        Self(word)
    }

    #[inline(always)]
    fn shift_left(self, bits: u32) -> Self {
        Self(self.0 << bits)
    }

    #[inline(always)]
    fn shift_right(self, bits: u32) -> Self {
        Self(self.0 >> bits)
    }

    #[inline(always)]
    fn pinned(mut self) -> Self {
        // Without `nomem`, so that message words are read anew and not copied to the stack.
        // SAFETY: the assembly is only a comment.
        unsafe { asm!("/* {:e} */", inout(reg) self.0, options(nostack, preserves_flags)) };
        self
    }
}

/// Words in a SIMD register. A value exists only on a CPU that has its instructions, which makes
/// the methods on `self` safe.
pub(super) trait Lanes: Words {
    const COUNT: usize = size_of::<Self>() / 4;

    /// Joins the first `COUNT / 4` of these pieces.
    ///
    /// # Safety
    /// The CPU has this type's instructions.
    unsafe fn join(pieces: [__m128i; 4]) -> Self;

    fn swap_bytes(self) -> Self;

    /// Transposes the 4 x 4 words in each 16 bytes of four values.
    fn transpose(rows: [Self; 4]) -> [Self; 4];
}

/// A hash with a state of `N` words.
pub(super) trait Hash<const N: usize> {
    /// Runs all steps for one block, except the final addition of the old state. `words` were read
    /// as little-endian.
    fn rounds<V: Lanes>(state: [V; N], words: [V; 16]) -> [V; N];
}

/// Compresses the first `count` blocks of each job, one job in each lane. Spare lanes repeat the
/// last job, and their results are dropped.
///
/// # Safety
/// The CPU has `V`.
#[inline(always)]
pub(super) unsafe fn compress<H: Hash<N>, V: Lanes, const N: usize>(
    jobs: &mut [Job<'_, N>],
    count: usize,
) {
    let job = |lane: usize| &jobs[lane.min(jobs.len() - 1)];
    let streams: [&[Block]; MAX_LANES] = std::array::from_fn(|lane| &job(lane).blocks[..count]);
    let mut stored: [[u32; MAX_LANES]; N] =
        std::array::from_fn(|i| std::array::from_fn(|lane| job(lane).state[i]));
    // SAFETY: the caller vouches for the CPU, and no `V` is larger than `MAX_LANES` words.
    let mut state = unsafe { stored.map(|words| words.as_ptr().cast::<V>().read_unaligned()) };
    for index in 0..count {
        streams[..V::COUNT]
            .iter()
            .for_each(|stream| prefetch(stream.as_ptr().wrapping_add(index + AHEAD)));
        // `quarters[q][row]` holds words 4q to 4q + 3 of the lanes row, row + 4, and so on.
        // Transposing a quarter gives four values that each hold one word of every lane.
        let mut quarters = [[state[0]; 4]; 4];
        unrolled!(row in [0 1 2 3] {
            let block = |piece: usize| streams[(row + 4 * piece) % V::COUNT][index].as_ptr().cast::<__m128i>();
            let blocks = [block(0), block(1), block(2), block(3)];
            unrolled!(quarter in [0 1 2 3] {
                // SAFETY: the caller vouches for the CPU, and a block is four quarters long.
                quarters[quarter][row] = unsafe { V::join(blocks.map(|block| block.add(quarter).read_unaligned())) };
            });
        });
        let mut words = [state[0]; 16];
        unrolled!(quarter in [0 1 2 3] {
            words.as_chunks_mut().0[quarter] = V::transpose(quarters[quarter]);
        });
        for (word, mixed) in H::rounds(state, words).into_iter().enumerate() {
            state[word] = state[word] + mixed;
        }
    }
    for (words, value) in stored.iter_mut().zip(state) {
        // SAFETY: no `V` is larger than `MAX_LANES` words.
        unsafe { words.as_mut_ptr().cast::<V>().write_unaligned(value) }
    }
    for (lane, job) in jobs.iter_mut().enumerate() {
        *job.state = std::array::from_fn(|i| stored[i][lane]);
    }
}

/// The kernel for `$hash` on `$lanes`, if the CPU has the features. They must include those that
/// `$lanes` needs.
macro_rules! kernel {
    ($name:literal, $hash:ty, $words:literal, $lanes:ty, $($feature:tt)+) => {{
        $(#[target_feature(enable = $feature)])+
        fn compress(jobs: &mut [super::Job<'_, $words>], count: usize) {
            // SAFETY: this function has the features.
            unsafe { super::lanes::compress::<$hash, $lanes, $words>(jobs, count) }
        }
        ($(is_x86_feature_detected!($feature))&&+).then(|| {
            // SAFETY: the features were just detected.
            super::Kernel::new($name, <$lanes>::COUNT, |jobs, count| unsafe { compress(jobs, count) })
        })
    }};
}
pub(super) use kernel;

macro_rules! lanes {
    ($name:ident($register:ty, $class:ident, $feature:literal), |$pieces:pat_param| $join:expr,
     $($operator:ident $method:ident $intrinsic:ident),+;
     $splat:ident $left:ident $right:ident $shuffle:ident $low32:ident $high32:ident $low64:ident $high64:ident) => {
        #[doc = concat!("Needs ", $feature, ".")]
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        pub(super) struct $name($register);

        $(impl $operator for $name {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                // SAFETY: `self` proves the instructions.
                Self(unsafe { $intrinsic(self.0, other.0) })
            }
        })+

        impl Lanes for $name {
            #[inline(always)]
            #[allow(unused_unsafe)]
            unsafe fn join($pieces: [__m128i; 4]) -> Self {
                // SAFETY: the caller's promise.
                Self(unsafe { $join })
            }

            #[inline(always)]
            fn swap_bytes(self) -> Self {
                // SAFETY: `self` proves the instructions.
                unsafe {
                    let order = _mm_set_epi32(0x0c0d_0e0f, 0x0809_0a0b, 0x0405_0607, 0x0001_0203);
                    Self($shuffle(self.0, Self::join([order; 4]).0))
                }
            }

            #[inline(always)]
            fn transpose([a, b, c, d]: [Self; 4]) -> [Self; 4] {
                // SAFETY: the rows prove the instructions.
                unsafe {
                    let e = $low32(a.0, b.0);
                    let f = $high32(a.0, b.0);
                    let g = $low32(c.0, d.0);
                    let h = $high32(c.0, d.0);
                    [Self($low64(e, g)), Self($high64(e, g)), Self($low64(f, h)), Self($high64(f, h))]
                }
            }
        }

        impl Words for $name {
            #[inline(always)]
            fn splat(self, word: u32) -> Self {
                // SAFETY: `self` proves the instructions.
                Self(unsafe { $splat(word as i32) })
            }

            #[inline(always)]
            fn shift_left(self, bits: u32) -> Self {
                // SAFETY: `self` proves the instructions.
                Self(unsafe { $left(self.0, self.splat(bits).0) })
            }

            #[inline(always)]
            fn shift_right(self, bits: u32) -> Self {
                // SAFETY: `self` proves the instructions.
                Self(unsafe { $right(self.0, self.splat(bits).0) })
            }

            #[inline(always)]
            fn pinned(self) -> Self {
                #[inline]
                #[target_feature(enable = $feature)]
                fn pin(mut value: $register) -> $register {
                    // SAFETY: the assembly is only a comment.
                    unsafe { asm!("/* {} */", inout($class) value, options(pure, nomem, nostack, preserves_flags)) };
                    value
                }
                // SAFETY: `self` proves the instructions.
                Self(unsafe { pin(self.0) })
            }
        }
    };
}

lanes!(X4(__m128i, xmm_reg, "avx2"), |[a, ..]| a,
    Add add _mm_add_epi32, BitAnd bitand _mm_and_si128, BitOr bitor _mm_or_si128, BitXor bitxor _mm_xor_si128;
    _mm_set1_epi32 _mm_sllv_epi32 _mm_srlv_epi32 _mm_shuffle_epi8
    _mm_unpacklo_epi32 _mm_unpackhi_epi32 _mm_unpacklo_epi64 _mm_unpackhi_epi64);

lanes!(X8(__m256i, ymm_reg, "avx2"), |[a, b, ..]| _mm256_set_m128i(b, a),
    Add add _mm256_add_epi32, BitAnd bitand _mm256_and_si256, BitOr bitor _mm256_or_si256,
    BitXor bitxor _mm256_xor_si256;
    _mm256_set1_epi32 _mm256_sllv_epi32 _mm256_srlv_epi32 _mm256_shuffle_epi8
    _mm256_unpacklo_epi32 _mm256_unpackhi_epi32 _mm256_unpacklo_epi64 _mm256_unpackhi_epi64);

lanes!(X16(__m512i, zmm_reg, "avx512bw"),
    |[a, b, c, d]| _mm512_inserti64x4::<1>(_mm512_castsi256_si512(_mm256_set_m128i(b, a)), _mm256_set_m128i(d, c)),
    Add add _mm512_add_epi32, BitAnd bitand _mm512_and_si512, BitOr bitor _mm512_or_si512,
    BitXor bitxor _mm512_xor_si512;
    _mm512_set1_epi32 _mm512_sllv_epi32 _mm512_srlv_epi32 _mm512_shuffle_epi8
    _mm512_unpacklo_epi32 _mm512_unpackhi_epi32 _mm512_unpacklo_epi64 _mm512_unpackhi_epi64);
