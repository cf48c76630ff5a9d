//! The compression functions of SHA-1 and MD5, over many independent streams.

use crate::padding::Block;

/// Whole blocks to be compressed into a state of `N` words.
pub(crate) struct Job<'a, const N: usize> {
    pub(crate) state: &'a mut [u32; N],
    pub(crate) blocks: &'a [Block],
}

pub(crate) use ::md5::block_api::compress as md5_one;

pub(crate) fn md5(jobs: Vec<Job<'_, 4>>) {
    jobs.into_iter().for_each(|job| md5_one(job.state, job.blocks));
}

pub(crate) fn sha1(jobs: Vec<Job<'_, 5>>) {
    jobs.into_iter().for_each(|job| sha1::block_api::compress(job.state, job.blocks));
}
