//! Compresses chunks with zstd, unless that saves too little.

use std::cell::RefCell;

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};

const LEVEL: i32 = 3;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(LEVEL).ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// A chunk's content as it is stored.
#[derive(Clone)]
pub(crate) struct Payload {
    pub(crate) bytes: Bytes,
    pub(crate) compressed: bool,
}

impl Payload {
    /// Compresses `content` if that saves more than a 32nd of its size, and otherwise keeps it as
    /// it is.
    pub(crate) fn of(content: Bytes) -> Self {
        let compress =
            |compressor: &mut Option<Compressor>| compressor.as_mut()?.compress(&content).ok();
        let compressed = if looks_random(&content) {
            None
        } else {
            COMPRESSOR.with_borrow_mut(compress)
        };
        match compressed {
            Some(small) if small.len() < content.len() - content.len() / 32 => Self {
                bytes: Bytes::copy_from_slice(&small),
                compressed: true,
            },
            _ => Self {
                bytes: content,
                compressed: false,
            },
        }
    }

    /// Decompresses the payload if need be. `None` unless the content has exactly `size` bytes.
    pub(crate) fn content(self, size: u32) -> Option<Bytes> {
        let content = match self.compressed {
            true => DECOMPRESSOR
                .with_borrow_mut(|zstd| zstd.decompress(&self.bytes, size as usize))
                .ok()?
                .into(),
            false => self.bytes,
        };
        (content.len() == size as usize).then_some(content)
    }
}

/// A cheap test that spares photos, videos and archives a pass through zstd. Content looks random
/// if sampled byte values are evenly spread, and its last 8 bytes do not occur earlier in its last
/// 16 KiB.
fn looks_random(content: &[u8]) -> bool {
    const SAMPLES: usize = 16;
    const SAMPLE_BYTES: usize = 64;
    if content.len() < SAMPLES * SAMPLE_BYTES {
        return false;
    }
    let mut counts = [0u32; 256];
    for sample in content.chunks_exact(content.len() / SAMPLES).take(SAMPLES) {
        sample[..SAMPLE_BYTES]
            .iter()
            .for_each(|&byte| counts[usize::from(byte)] += 1);
    }
    // For 1,024 random bytes, the squares of the counts add up to about 5,100, give or take 90.
    let even = counts.iter().map(|count| count * count).sum::<u32>() < 5600;
    let tail = &content[content.len().saturating_sub(16 << 10)..];
    let (before, end) = tail.split_last_chunk::<8>().unwrap_or((&[], &[0; 8]));
    even && memchr::memmem::find(before, end).is_none()
}
