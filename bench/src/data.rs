//! Object content that neither compresses nor repeats, made at the speed of a copy and never held
//! whole.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::LazyLock,
};

/// Content is made in blocks of this size, small enough to stay in the processor's cache.
pub const BLOCK: usize = 128 << 10;

static NOISE: LazyLock<Vec<u64>> =
    LazyLock::new(|| (0..BLOCK / 8).map(|_| rand::random()).collect());

/// Fills `out`, at most a [`BLOCK`], with the start of a block of the object `key`: noise under a
/// mask of its own.
pub fn fill(key: &str, block: u64, out: &mut [u8]) {
    let mask = hash((key, block));
    let (words, rest) = out.as_chunks_mut::<8>();
    for (word, noise) in words.iter_mut().zip(NOISE.iter()) {
        *word = (noise ^ mask).to_le_bytes();
    }
    rest.copy_from_slice(&mask.to_le_bytes()[..rest.len()]);
}

/// The key of a set's `number`th object. Keys do not follow the order of writing, which would
/// flatter any index.
pub fn key(set: &str, number: u64) -> String {
    format!("{set}-{:016x}", hash(number))
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn content_is_repeatable_and_offers_nothing_to_deduplicate() {
        let block = |(key, number)| {
            let mut out = vec![0; BLOCK];
            fill(key, number, &mut out);
            out
        };
        let blocks = [("a", 0), ("a", 1), ("b", 0)].map(block).concat();
        assert_eq!(blocks[..BLOCK], block(("a", 0)));
        assert_eq!(
            blocks.chunks(8).collect::<HashSet<_>>().len(),
            blocks.len() / 8
        );
    }
}
