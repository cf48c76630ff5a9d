//! The compression functions of SHA-1 and MD5, over many independent streams.
//!
//! One stream is a chain of dependent steps that leaves most of a core idle. A kernel runs several, one in each lane.
//! Which kernel is best for how many streams differs widely between CPUs with the same features, so each is timed
//! once, for some microseconds. All give the same digests.
#![allow(unsafe_code)]

/// Repeats `$body` for each value, so that every index and shift in it is a constant.
#[cfg(target_arch = "x86_64")]
macro_rules! unrolled {
    ($index:ident in [$($value:literal)*] $body:block) => {
        $({
            let $index: usize = $value;
            $body
        })*
    };
}

#[cfg(target_arch = "x86_64")]
mod lanes;
#[cfg(target_arch = "x86_64")]
mod md5;
#[cfg(target_arch = "x86_64")]
mod sha1;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub(crate) use ::md5::block_api::compress as md5_one;

use crate::padding::Block;

/// The MD5 kernels that this CPU has.
pub(crate) static MD5: LazyLock<Vec<Kernel<4>>> = LazyLock::new(|| {
    let library = Kernel::new("one stream", 1, |jobs, count| md5_one(jobs[0].state, &jobs[0].blocks[..count]));
    let kernels = std::iter::once(library);
    #[cfg(target_arch = "x86_64")]
    let kernels = kernels.chain(md5::kernels());
    timed(kernels.collect())
});

/// The SHA-1 kernels that this CPU has. The library's uses the SHA instructions of x86 and ARM where they exist.
pub(crate) static SHA1: LazyLock<Vec<Kernel<5>>> = LazyLock::new(|| {
    use ::sha1::block_api::compress;
    let library = Kernel::new("one stream", 1, |jobs, count| compress(jobs[0].state, &jobs[0].blocks[..count]));
    let kernels = std::iter::once(library);
    #[cfg(target_arch = "x86_64")]
    let kernels = kernels.chain(sha1::kernels());
    timed(kernels.collect())
});

/// The blocks after which a stream makes way for one that waits. Long enough to hide the cost of the change.
const TURN: usize = 128;

/// Asks for the cache line at `address`, which need not be valid. The CPU does not foresee many streams at once.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and it never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
    }
    let _ = address;
}

/// Whole blocks to be compressed into a state of `N` words.
pub(crate) struct Job<'a, const N: usize> {
    pub(crate) state: &'a mut [u32; N],
    pub(crate) blocks: &'a [Block],
}

/// Compresses the first so many blocks of each job. There is at least one job, and no more than the kernel has lanes.
type Compress<const N: usize> = fn(&mut [Job<'_, N>], usize);

pub(crate) struct Kernel<const N: usize> {
    pub(crate) name: &'static str,
    lanes: usize,
    compress: Compress<N>,
    /// What a few blocks took, which is the same however many lanes are busy.
    cost: Duration,
}

impl<const N: usize> Kernel<N> {
    fn new(name: &'static str, lanes: usize, compress: Compress<N>) -> Self {
        Self { name, lanes, compress, cost: Duration::ZERO }
    }

    fn time(&self) -> Duration {
        let (blocks, mut states) = ([[0; 64]; 32], vec![[0; N]; self.lanes]);
        let mut jobs: Vec<_> = states.iter_mut().map(|state| Job { state, blocks: &blocks }).collect();
        let start = Instant::now();
        std::hint::black_box(self.compress)(&mut jobs, blocks.len());
        start.elapsed()
    }
}

/// Gives each kernel the median of several tries. They take turns, so that all meet the same load on a shared core.
fn timed<const N: usize>(mut kernels: Vec<Kernel<N>>) -> Vec<Kernel<N>> {
    const TRIES: usize = 15;
    let rounds: [Vec<_>; TRIES] = std::array::from_fn(|_| kernels.iter().map(Kernel::time).collect());
    for (index, kernel) in kernels.iter_mut().enumerate() {
        kernel.cost = *rounds.each_ref().map(|round| round[index]).select_nth_unstable(TRIES / 2).1;
    }
    kernels
}

/// The kernel that does the most for so many jobs, at least one.
fn best<const N: usize>(kernels: &[Kernel<N>], jobs: usize) -> &Kernel<N> {
    let cost_per_job = |kernel: &&Kernel<N>| kernel.cost / kernel.lanes.min(jobs) as u32;
    kernels.iter().min_by_key(cost_per_job).expect("the library's kernel runs everywhere")
}

/// Finishes all jobs, at each moment with the kernel that does the most for as many as are left.
///
/// The longest jobs go first and take turns, so that all end at about the same time and few lanes run empty.
pub(crate) fn run<const N: usize>(kernels: &[Kernel<N>], mut jobs: Vec<Job<'_, N>>) {
    // Only a few take turns, which keeps a large batch from being sorted over and over and the prefetcher on track.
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
        let count = if waiting.is_empty() { shortest } else { shortest.min(TURN) };
        (kernel.compress)(busy, count);
        busy.iter_mut().for_each(|job| job.blocks = &job.blocks[count..]);
        active.retain(|job| !job.blocks.is_empty());
    }
}
