//! The compression functions of SHA-1 and MD5, over many independent streams.
//!
//! One stream is a chain of dependent steps that leaves most of a core idle. A kernel runs several,
//! one in each lane. Which kernel is best for how many streams differs widely between CPUs with the
//! same features, so each is timed once, for some microseconds. All give the same digests.
#![allow(unsafe_code)]

mod batch;
#[cfg(target_arch = "x86_64")]
mod lanes;
#[cfg(target_arch = "x86_64")]
mod md5;
mod prefetch;
#[cfg(target_arch = "x86_64")]
mod sha1;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

pub(crate) use ::md5::block_api::compress as md5_one;
use batch::timed;
pub(crate) use batch::{Job, Kernel, run};
pub(crate) use prefetch::prefetch;

/// The MD5 kernels that this CPU has.
pub(crate) static MD5: LazyLock<Vec<Kernel<4>>> = LazyLock::new(|| {
    let library = Kernel::new("one stream", 1, |jobs, count| {
        md5_one(jobs[0].state, &jobs[0].blocks[..count])
    });
    let kernels = std::iter::once(library);
    #[cfg(target_arch = "x86_64")]
    let kernels = kernels.chain(md5::kernels());
    timed(kernels.collect())
});

/// The SHA-1 kernels that this CPU has. The library's uses the SHA instructions of x86 and ARM
/// where they exist.
pub(crate) static SHA1: LazyLock<Vec<Kernel<5>>> = LazyLock::new(|| {
    use ::sha1::block_api::compress;
    let library = Kernel::new("one stream", 1, |jobs, count| {
        compress(jobs[0].state, &jobs[0].blocks[..count])
    });
    let kernels = std::iter::once(library);
    #[cfg(target_arch = "x86_64")]
    let kernels = kernels.chain(sha1::kernels());
    timed(kernels.collect())
});
