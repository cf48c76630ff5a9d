//! zstd, where it pays.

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
    /// Compresses `content` if that saves a 32nd.
    pub(crate) fn of(content: Bytes) -> Self {
        let compress = |compressor: &mut Option<Compressor>| compressor.as_mut()?.compress(&content).ok();
        match (!looks_random(&content)).then(|| COMPRESSOR.with_borrow_mut(compress)).flatten() {
            Some(small) if small.len() < content.len() - content.len() / 32 => {
                Self { bytes: Bytes::copy_from_slice(&small), compressed: true }
            }
            _ => Self { bytes: content, compressed: false },
        }
    }

    /// The content, if it has the size expected.
    pub(crate) fn content(self, size: u32) -> Option<Bytes> {
        let content = match self.compressed {
            true => DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(&self.bytes, size as usize)).ok()?.into(),
            false => self.bytes,
        };
        (content.len() == size as usize).then_some(content)
    }
}

/// Spares photos, videos and archives a pass through zstd: a sample of their bytes is evenly spread, and their end is
/// no repetition.
fn looks_random(content: &[u8]) -> bool {
    const SPOTS: usize = 16;
    const SPOT: usize = 64;
    if content.len() < SPOTS * SPOT {
        return false;
    }
    let mut counts = [0u32; 256];
    for spot in content.chunks_exact(content.len() / SPOTS).take(SPOTS) {
        spot[..SPOT].iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    }
    // For 1,024 random bytes the squares add up to about 5,100, give or take 90.
    let even = counts.iter().map(|count| count * count).sum::<u32>() < 5600;
    let (before, end) =
        content[content.len().saturating_sub(16 << 10)..].split_last_chunk::<8>().unwrap_or((&[], &[0; 8]));
    even && memchr::memmem::find(before, end).is_none()
}
