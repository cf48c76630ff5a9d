//! Every kernel that this CPU has, against the libraries' compression functions.

use std::time::Duration;

use fastrand::Rng;

use super::{Job, Kernel, MD5, SHA1, batch::TURN, md5_one, run};
use crate::padding::Block;

/// Batches of any size, with streams of unequal length at any alignment, some empty and some longer
/// than a turn.
fn agrees<const N: usize>(kernels: &[Kernel<N>], reference: fn(&mut [u32; N], &[Block])) {
    let mut rng = Rng::with_seed(1);
    let mut bytes = vec![0; 64 * 4 * TURN];
    rng.fill(&mut bytes);
    for chosen in kernels.chunks(1).chain([kernels]) {
        for batch in (0..=40).chain([200]) {
            let mut stream = |_| {
                let longest = if rng.bool() { 3 } else { 3 * TURN };
                &bytes[rng.usize(..64 * TURN)..].as_chunks().0[..rng.usize(..longest)]
            };
            let streams: Vec<_> = (0..batch).map(&mut stream).collect();
            let mut states: Vec<[u32; N]> = (0..batch)
                .map(|_| std::array::from_fn(|_| rng.u32(..)))
                .collect();
            let mut expected = states.clone();
            expected
                .iter_mut()
                .zip(&streams)
                .for_each(|(state, blocks)| reference(state, blocks));
            run(
                chosen,
                states
                    .iter_mut()
                    .zip(streams)
                    .map(|(state, blocks)| Job { state, blocks })
                    .collect(),
            );
            assert_eq!(
                states,
                expected,
                "{batch} streams on {:?}",
                chosen.iter().map(|k| k.name).collect::<Vec<_>>()
            );
        }
    }
}

#[test]
fn md5_kernels_equal_the_library() {
    agrees(&MD5, md5_one);
}

#[test]
fn sha1_kernels_equal_the_library() {
    agrees(&SHA1, ::sha1::block_api::compress);
}

#[test]
fn the_kernel_follows_the_number_of_streams_left() {
    // Word 0 counts a stream's blocks in the narrow kernel, word 1 those in the wide one.
    fn count<const WORD: usize>(jobs: &mut [Job<'_, 2>], blocks: usize) {
        jobs.iter_mut()
            .for_each(|job| job.state[WORD] += blocks as u32);
    }
    let kernels = [
        Kernel {
            name: "narrow",
            lanes: 1,
            compress: count::<0>,
            cost: Duration::from_micros(10),
        },
        Kernel {
            name: "wide",
            lanes: 8,
            compress: count::<1>,
            cost: Duration::from_micros(25),
        },
    ];
    let blocks = [[0; 64]; 9];
    let mut states = [[0; 2]; 4];
    run(
        &kernels,
        states
            .iter_mut()
            .zip([9, 2, 7, 4])
            .map(|(state, n)| Job {
                state,
                blocks: &blocks[..n],
            })
            .collect(),
    );
    assert_eq!(states, [[5, 4], [0, 2], [3, 4], [0, 4]]);
}
