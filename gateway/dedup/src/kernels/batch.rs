//! Spreads a batch of streams over the lanes of whichever kernel is fastest for their number.

use std::{
    cmp::Reverse,
    time::{Duration, Instant},
};

use crate::padding::Block;

/// After this many blocks, a stream gives its lane to one that waits. That hides the cost of
/// switching.
pub(super) const TURN: usize = 128;

/// Whole blocks to be compressed into a state of `N` words.
pub(crate) struct Job<'a, const N: usize> {
    pub(crate) state: &'a mut [u32; N],
    pub(crate) blocks: &'a [Block],
}

/// Compresses the given number of blocks from the start of each job. There is at least one job, and
/// at most one a lane.
type Compress<const N: usize> = fn(&mut [Job<'_, N>], usize);

/// One implementation of a compression function, which advances up to `lanes` streams at once.
pub(crate) struct Kernel<const N: usize> {
    pub(crate) name: &'static str,
    pub(super) lanes: usize,
    pub(super) compress: Compress<N>,
    /// The measured time for 32 blocks, which is the same however many lanes are busy.
    pub(super) cost: Duration,
}

impl<const N: usize> Kernel<N> {
    pub(super) fn new(name: &'static str, lanes: usize, compress: Compress<N>) -> Self {
        Self {
            name,
            lanes,
            compress,
            cost: Duration::ZERO,
        }
    }

    fn time(&self) -> Duration {
        let blocks = [[0; 64]; 32];
        let mut states = vec![[0; N]; self.lanes];
        let mut jobs: Vec<_> = states
            .iter_mut()
            .map(|state| Job {
                state,
                blocks: &blocks,
            })
            .collect();
        let start = Instant::now();
        std::hint::black_box(self.compress)(&mut jobs, blocks.len());
        start.elapsed()
    }
}

/// Sets each kernel's cost to the median of several tries. The kernels take turns, so that all meet
/// the same load on a shared core.
pub(super) fn timed<const N: usize>(mut kernels: Vec<Kernel<N>>) -> Vec<Kernel<N>> {
    const TRIES: usize = 15;
    let rounds: [Vec<_>; TRIES] =
        std::array::from_fn(|_| kernels.iter().map(Kernel::time).collect());
    for (index, kernel) in kernels.iter_mut().enumerate() {
        kernel.cost = *rounds
            .each_ref()
            .map(|round| round[index])
            .select_nth_unstable(TRIES / 2)
            .1;
    }
    kernels
}

/// The kernel with the lowest cost per job, when there are `jobs` of them. `jobs` must be at least
/// 1.
fn best<const N: usize>(kernels: &[Kernel<N>], jobs: usize) -> &Kernel<N> {
    let cost_per_job = |kernel: &&Kernel<N>| kernel.cost / kernel.lanes.min(jobs) as u32;
    kernels
        .iter()
        .min_by_key(cost_per_job)
        .expect("the library's kernel runs everywhere")
}

/// Finishes all jobs, at each moment with the kernel that is fastest for the number of jobs left.
///
/// The longest jobs go first and take turns, so that all end at about the same time and few lanes
/// run empty.
pub(crate) fn run<const N: usize>(kernels: &[Kernel<N>], mut jobs: Vec<Job<'_, N>>) {
    // Only `window` jobs take turns, so that a large batch is not sorted over and over, and
    // prefetching stays useful.
    let window = 3 * best(kernels, jobs.len().max(1)).lanes;
    let mut active = Vec::with_capacity(window);
    jobs.retain(|job| !job.blocks.is_empty());
    jobs.sort_by_key(|job| job.blocks.len());
    loop {
        active.extend(jobs.drain(jobs.len().saturating_sub(window - active.len())..));
        active.sort_by_key(|job| Reverse(job.blocks.len()));
        let left = active.len();
        if left == 0 {
            return;
        }
        let kernel = best(kernels, left);
        let (busy, waiting) = active.split_at_mut(kernel.lanes.min(left));
        let shortest = busy[busy.len() - 1].blocks.len();
        let count = if waiting.is_empty() {
            shortest
        } else {
            shortest.min(TURN)
        };
        (kernel.compress)(busy, count);
        busy.iter_mut()
            .for_each(|job| job.blocks = &job.blocks[count..]);
        active.retain(|job| !job.blocks.is_empty());
    }
}
