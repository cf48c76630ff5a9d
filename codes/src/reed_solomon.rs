//! Reed-Solomon from `reed-solomon-simd`. Shares 0 to k-1 are the blocks, the rest its recovery
//! shards.
//!
//! The library's decoder spends two transforms of 65,536 points on every call, far more than a
//! stripe's own work. So that decoder runs only once for each set of shares, on unit vectors, which
//! yields the decoding matrix. Stripes are then multiplied by that matrix.

use std::cell::RefCell;

use reed_solomon_simd::{
    ReedSolomonDecoder, ReedSolomonEncoder,
    engine::{DefaultEngine, Engine, tables, utils},
};

/// The library keeps 32 symbols in 64 bytes, low bytes first. For lengths that are multiples of 64,
/// its output is the same in all of its versions.
pub(crate) const GRANULE: usize = 64;
const SYMBOLS: usize = 32;

/// The bytes of each block that are coded at a time, to stay in the cache and to bound the work
/// space.
const TILE: usize = 4096;

const CHECKED: &str = "the counts and lengths were checked";

thread_local! {
    static ENGINE: DefaultEngine = DefaultEngine::new();
    static ENCODER: RefCell<Option<ReedSolomonEncoder>> = const { RefCell::new(None) };
}

#[derive(Debug)]
pub(crate) struct ReedSolomon {
    k: usize,
    parity: usize,
}

impl ReedSolomon {
    pub(crate) fn new(k: usize, n: usize) -> Self {
        Self { k, parity: n - k }
    }

    pub(crate) fn encode(&self, stripe: &[u8], shares: &mut [&mut [u8]]) {
        let len = shares[0].len();
        let (copies, parities) = shares.split_at_mut(self.k);
        ENCODER.with_borrow_mut(|encoder| {
            let encoder = encoder
                .get_or_insert_with(|| ReedSolomonEncoder::new(1, 1, GRANULE).expect(CHECKED));
            for start in (0..len).step_by(TILE) {
                let tile = start..len.min(start + TILE);
                encoder
                    .reset(self.k, self.parity, tile.len())
                    .expect(CHECKED);
                for (block, copy) in stripe.chunks(len).zip(copies.iter_mut()) {
                    copy[tile.clone()].copy_from_slice(&block[tile.clone()]);
                    encoder
                        .add_original_shard(&block[tile.clone()])
                        .expect(CHECKED);
                }
                for (shard, parity) in encoder
                    .encode()
                    .expect(CHECKED)
                    .recovery_iter()
                    .zip(parities.iter_mut())
                {
                    parity[tile.clone()].copy_from_slice(shard);
                }
            }
        });
    }

    pub(crate) fn decoder(&self, have: &[usize]) -> Recovery {
        let low_byte = |symbol: usize| symbol / SYMBOLS * GRANULE + symbol % SYMBOLS;
        let len = self.k.div_ceil(SYMBOLS) * GRANULE;
        let mut decoder = ReedSolomonDecoder::new(self.k, self.parity, len).expect(CHECKED);
        for (position, &share) in have.iter().enumerate() {
            let mut unit = vec![0; len];
            unit[low_byte(position)] = 1;
            match share.checked_sub(self.k) {
                None => decoder.add_original_shard(share, unit).expect(CHECKED),
                Some(parity) => decoder.add_recovery_shard(parity, unit).expect(CHECKED),
            }
        }
        let decoded = decoder.decode().expect(CHECKED);
        let source = |block| match decoded.restored_original(block) {
            None => Source::Share(have.partition_point(|&share| share < block)),
            Some(row) => {
                // No factor is zero, or k-1 shares would determine a block that is not among them.
                let factors = (0..self.k)
                    .map(low_byte)
                    .map(|at| u16::from_le_bytes([row[at], row[at + SYMBOLS]]));
                Source::Sum(
                    factors
                        .map(|factor| tables::get_exp_log().log[usize::from(factor)])
                        .collect(),
                )
            }
        };
        Recovery((0..self.k).map(source).collect())
    }
}

/// The decoding matrix for one set of shares: for each block, how it is computed from them.
#[derive(Debug)]
pub(crate) struct Recovery(Vec<Source>);

#[derive(Debug)]
enum Source {
    /// The share at this position is the block.
    Share(usize),
    /// The sum of all shares, each times the factor with this logarithm.
    Sum(Vec<u16>),
}

#[repr(align(64))]
struct Tile([[u8; GRANULE]; TILE / GRANULE]);

impl Recovery {
    pub(crate) fn decode(&self, shares: &[&[u8]], stripe: &mut [u8]) {
        let len = shares[0].len();
        let mut scratch = Tile([[0; GRANULE]; TILE / GRANULE]);
        for start in (0..len).step_by(TILE) {
            let tile = start..len.min(start + TILE);
            let product = &mut scratch.0[..tile.len() / GRANULE];
            for (source, block) in self.0.iter().zip(stripe.chunks_mut(len)) {
                let block = &mut block[tile.clone()];
                match source {
                    Source::Share(position) => {
                        block.copy_from_slice(&shares[*position][tile.clone()])
                    }
                    Source::Sum(logs) => {
                        block.fill(0);
                        for (share, &log) in shares.iter().zip(logs) {
                            product
                                .as_flattened_mut()
                                .copy_from_slice(&share[tile.clone()]);
                            ENGINE.with(|engine| engine.mul(product, log));
                            utils::xor(block.as_chunks_mut().0, product);
                        }
                    }
                }
            }
        }
    }
}
