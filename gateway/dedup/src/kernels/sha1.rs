//! SHA-1 (FIPS 180-4) in SIMD lanes, and two streams interleaved on the SHA instructions.

use std::arch::{asm, x86_64::*};

use super::{
    Job, Kernel,
    lanes::{Hash, Lanes, X8, X16, kernel, unrolled},
    prefetch,
};

pub(super) fn kernels() -> impl Iterator<Item = Kernel<5>> {
    let sha_ni = is_x86_feature_detected!("sha") && is_x86_feature_detected!("sse4.1");
    let kernels = [
        sha_ni.then(|| {
            // SAFETY: the features were just detected.
            Kernel::new("SHA-NI, 2 interleaved", 2, |jobs, count| unsafe {
                interleaved(jobs, count)
            })
        }),
        kernel!("AVX2, 8 lanes", Sha1, 5, X8, "avx2"),
        kernel!("AVX-512, 8 lanes", Sha1, 5, X8, "avx512vl" "avx512bw"),
        kernel!("AVX-512, 16 lanes", Sha1, 5, X16, "avx512bw"),
    ];
    kernels.into_iter().flatten()
}

struct Sha1;

impl Hash<5> for Sha1 {
    #[inline(always)]
    fn rounds<V: Lanes>(mut state: [V; 5], mut words: [V; 16]) -> [V; 5] {
        unrolled!(lap in [0 1 2 3 4] {
            unrolled!(index in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] {
                state = step(state, &mut words, 16 * lap + index);
            });
        });
        state
    }
}

/// `words` is a ring of the last 16 words of the message schedule.
#[inline(always)]
fn step<V: Lanes>([a, b, c, d, e]: [V; 5], words: &mut [V; 16], t: usize) -> [V; 5] {
    words[t % 16] = match t {
        ..16 => words[t].swap_bytes(),
        _ => (words[(t - 3) % 16] ^ words[(t - 8) % 16] ^ words[(t - 14) % 16] ^ words[t % 16])
            .rotate_left(1),
    };
    let (mixed, constant) = match t / 20 {
        0 => (b.choose(c, d), 0x5a82_7999),
        1 => (b ^ c ^ d, 0x6ed9_eba1),
        2 => ((b & c) | (d & (b | c)), 0x8f1b_bcdc),
        _ => (b ^ c ^ d, 0xca62_c1d6),
    };
    let ready = (e + words[t % 16] + e.splat(constant) + mixed).pinned();
    [ready + a.rotate_left(5), a, b.rotate_left(30), c, d]
}

/// Hashes two streams on the SHA instructions: the second fills the time in which the first waits
/// for each result. A single job is run as both streams.
#[target_feature(enable = "sha,sse4.1")]
fn interleaved(jobs: &mut [Job<'_, 5>], count: usize) {
    let pair = [&jobs[0], &jobs[jobs.len() - 1]];
    let streams = pair.map(|job| &job.blocks[..count]);
    let mut states = pair.map(|job| {
        let [a, b, c, d, e] = job.state.map(u32::cast_signed);
        (_mm_set_epi32(a, b, c, d), _mm_set_epi32(e, 0, 0, 0))
    });
    let reversed = _mm_set_epi64x(0x0001_0203_0405_0607, 0x0809_0a0b_0c0d_0e0f);
    for blocks in streams[0].iter().zip(streams[1]).map(<[_; 2]>::from) {
        blocks
            .iter()
            .for_each(|block| prefetch(block.as_ptr().wrapping_add(512)));
        let mut words = [[reversed; 4]; 2];
        let mut abcd = [states[0].0, states[1].0];
        // What `abcd` was four steps ago, from which the next `e` follows.
        let mut earlier = abcd;
        unrolled!(t in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19] {
            unrolled!(stream in [0 1] {
                let w = &mut words[stream];
                w[t % 4] = if t < 4 {
                    // SAFETY: a block is four vectors long.
                    _mm_shuffle_epi8(unsafe { blocks[stream].as_ptr().cast::<__m128i>().add(t).read_unaligned() }, reversed)
                } else {
                    let sum = _mm_xor_si128(_mm_sha1msg1_epu32(w[t % 4], w[(t + 1) % 4]), w[(t + 2) % 4]);
                    _mm_sha1msg2_epu32(sum, w[(t + 3) % 4])
                };
                let input = match t {
                    0 => _mm_add_epi32(states[stream].1, w[0]),
                    _ => _mm_sha1nexte_epu32(earlier[stream], w[t % 4]),
                };
                earlier[stream] = abcd[stream];
                abcd[stream] = match t / 5 {
                    0 => _mm_sha1rnds4_epu32::<0>(abcd[stream], input),
                    1 => _mm_sha1rnds4_epu32::<1>(abcd[stream], input),
                    2 => _mm_sha1rnds4_epu32::<2>(abcd[stream], input),
                    _ => _mm_sha1rnds4_epu32::<3>(abcd[stream], input),
                };
                // Keeps the steps in this order. The compiler would put most of one stream before
                // the other.
                // SAFETY: the assembly is only a comment.
                unsafe { asm!("/* {} */", inout(xmm_reg) abcd[stream], options(nostack, preserves_flags)) };
            });
        });
        for (stream, state) in states.iter_mut().enumerate() {
            *state = (
                _mm_add_epi32(state.0, abcd[stream]),
                _mm_sha1nexte_epu32(earlier[stream], state.1),
            );
        }
    }
    for (job, (abcd, e)) in jobs.iter_mut().zip(states) {
        let a = _mm_extract_epi32::<3>(abcd);
        let b = _mm_extract_epi32::<2>(abcd);
        let c = _mm_extract_epi32::<1>(abcd);
        let d = _mm_extract_epi32::<0>(abcd);
        *job.state = [a, b, c, d, _mm_extract_epi32::<3>(e)].map(i32::cast_unsigned);
    }
}
