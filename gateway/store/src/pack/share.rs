//! Codes a pack's stripes into shares, and decodes shares back into stripes.
//!
//! A share is a header and then its block of each stripe, every block followed by a check value.
//! Stripe 0 is the pack's secret; the others are the pack's bytes.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use strew_codes::Code;

use super::{ShareSet, layout::code_of};
use crate::{
    Error, Result,
    keys::{Cipher, Keys, TAG},
    name::PackId,
};

const MAGIC: &[u8; 4] = b"STRW";
const VERSION: u8 = 1;
/// The bytes of a share's header that are not encrypted: magic, version, share index, and the
/// length of the encrypted rest.
const PLAIN_HEADER: usize = 8;

/// The index that a share's header gives, which nothing has authenticated.
pub(crate) fn claimed_index(share: &[u8]) -> Option<usize> {
    share.get(5).map(|&index| usize::from(index))
}

/// Where each stripe lies, in the pack and in a share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    k: usize,
    /// Bytes in a share's header.
    header: usize,
    /// Bytes in a block of stripe 0, which holds the secret.
    secret_block: usize,
    /// Bytes in a block of a full data stripe.
    block: usize,
    /// The bytes of all data blocks in one share: the pack's length divided by k.
    data_per_share: usize,
}

impl Geometry {
    fn new(code: &Code, descriptor: usize, len: usize) -> Self {
        let k = code.k();
        let granule = code.granule();
        Self {
            k,
            header: PLAIN_HEADER + 4 + descriptor + TAG,
            secret_block: 32usize.next_multiple_of(granule),
            block: ((32 << 10) / k).max(4 << 10).next_multiple_of(granule),
            data_per_share: len / k,
        }
    }

    /// The indices of all stripes, the secret's included.
    pub(crate) fn stripes(&self) -> Range<usize> {
        0..1 + self.data_per_share.div_ceil(self.block)
    }

    /// Bytes in a full stripe.
    pub(crate) fn stripe_len(&self) -> usize {
        self.k * self.block
    }

    pub(crate) fn secret_len(&self) -> usize {
        self.k * self.secret_block
    }

    pub(crate) fn share_len(&self) -> usize {
        self.share_offset(self.stripes().end)
    }

    /// The stripes that hold these bytes of the pack.
    pub(crate) fn covering(&self, bytes: Range<usize>) -> Range<usize> {
        1 + bytes.start / self.stripe_len()
            ..(1 + bytes.end.div_ceil(self.stripe_len())).min(self.stripes().end)
    }

    /// Where the block of `stripe` starts in a share.
    pub(crate) fn share_offset(&self, stripe: usize) -> usize {
        self.header + self.blocks_before(stripe) + stripe * TAG
    }

    /// The length of these stripes when decoded.
    pub(crate) fn decoded_len(&self, stripes: Range<usize>) -> usize {
        self.k * (self.blocks_before(stripes.end) - self.blocks_before(stripes.start))
    }

    fn block_len(&self, stripe: usize) -> usize {
        self.blocks_before(stripe + 1) - self.blocks_before(stripe)
    }

    /// The bytes of one share's blocks before `stripe`, without the header and the check values.
    fn blocks_before(&self, stripe: usize) -> usize {
        match stripe.checked_sub(1) {
            None => 0,
            Some(data_stripes) => {
                self.secret_block + (data_stripes * self.block).min(self.data_per_share)
            }
        }
    }
}

/// Codes and checks the shares of one pack.
pub(crate) struct Coder {
    pub(crate) code: Arc<Code>,
    pub(crate) geometry: Geometry,
    descriptor: Vec<u8>,
    len: u32,
    /// Seals the shares' headers and computes their check values.
    checks: Cipher,
}

/// What [`Coder::decode`] made of the shares that it was given.
pub(crate) struct Decoded {
    /// The stripes back to back. A stripe that could not be decoded is all zeros.
    pub(crate) bytes: Vec<u8>,
    /// Whether every stripe was decoded.
    pub(crate) whole: bool,
    /// The shares that failed a check.
    pub(crate) damaged: ShareSet,
}

impl Coder {
    pub(crate) fn new(keys: &Keys, id: PackId, descriptor: &[u8], len: u32) -> Result<Self> {
        let code = code_of(descriptor)?;
        if !(len as usize).is_multiple_of(code.k() * code.granule()) {
            return Err(Error::Damaged(
                "a pack's length does not fit its code".into(),
            ));
        }
        let geometry = Geometry::new(&code, descriptor.len(), len as usize);
        Ok(Self {
            code,
            geometry,
            descriptor: descriptor.to_vec(),
            len,
            checks: check_cipher(keys, id),
        })
    }

    /// Reads a share's header, for a pack that no catalog describes. Returns the pack's coder and
    /// the share's index, or `None` if the header is damaged.
    pub(crate) fn from_header(
        keys: &Keys,
        id: PackId,
        share: &[u8],
    ) -> Result<Option<(Self, usize)>> {
        let Some((plain @ &[.., index, high, low], rest)) =
            share.split_first_chunk::<PLAIN_HEADER>()
        else {
            return Ok(None);
        };
        let mut sealed = rest
            .get(..u16::from_be_bytes([high, low]).into())
            .unwrap_or_default()
            .to_vec();
        let opened = check_cipher(keys, id).open(nonce(index.into(), None), plain, &mut sealed);
        let Some((len, descriptor)) = opened.and_then(|opened| opened.split_first_chunk()) else {
            return Ok(None);
        };
        if plain[4] != VERSION {
            return Err(Error::Setup(format!(
                "a share has format {}, which needs a newer Strew",
                plain[4]
            )));
        }
        let coder = Self::new(keys, id, descriptor, u32::from_be_bytes(*len))?;
        Ok((usize::from(index) < coder.code.n()).then_some((coder, index.into())))
    }

    fn header(&self, index: usize) -> Vec<u8> {
        let rest = (self.geometry.header - PLAIN_HEADER) as u16;
        let mut header = [
            &MAGIC[..],
            &[VERSION, index as u8],
            &rest.to_be_bytes(),
            &self.len.to_be_bytes(),
            &self.descriptor,
        ]
        .concat();
        let (plain, secret) = header.split_at_mut(PLAIN_HEADER);
        let tag = self.checks.seal(nonce(index, None), plain, secret);
        header.extend(tag);
        header
    }

    /// A block's check value: the GCM tag from encrypting it. This overwrites `block` with
    /// ciphertext. GCM's mode that only authenticates would not, but is several times slower in
    /// ring.
    fn check_value(&self, index: usize, stripe: usize, block: &mut [u8]) -> [u8; TAG] {
        self.checks.seal(nonce(index, Some(stripe)), &[], block)
    }

    /// The block of `stripe` and its check value, out of the part of a share that starts at stripe
    /// `first`. `None` if `part` ends too soon.
    fn block<'a>(
        &self,
        part: &'a [u8],
        first: usize,
        stripe: usize,
    ) -> Option<(&'a [u8], &'a [u8; TAG])> {
        let start = self.geometry.share_offset(stripe) - self.geometry.share_offset(first);
        part.get(start..start + self.geometry.block_len(stripe) + TAG)?
            .split_last_chunk()
    }

    /// Whether a block matches its check value.
    fn block_is_intact(
        &self,
        index: usize,
        stripe: usize,
        (block, tag): (&[u8], &[u8; TAG]),
        scratch: &mut Vec<u8>,
    ) -> bool {
        block.clone_into(scratch);
        // Compare the tags as one number, so that the time taken does not tell a backend how much
        // of a forged tag was right.
        u128::from_ne_bytes(self.check_value(index, stripe, scratch)) == u128::from_ne_bytes(*tag)
    }

    /// Whether every byte of a whole share is as it was written.
    pub(crate) fn is_intact(&self, index: usize, share: &[u8]) -> bool {
        let Some(part) = share.strip_prefix(&self.header(index)[..]) else {
            return false;
        };
        let scratch = &mut Vec::new();
        let passes = |stripe| {
            self.block(part, 0, stripe)
                .is_some_and(|block| self.block_is_intact(index, stripe, block, scratch))
        };
        share.len() == self.geometry.share_len() && self.geometry.stripes().all(passes)
    }

    /// Decodes each of `stripes` from any k of `parts`. A part is a share's index and its bytes
    /// from `stripes.start` on; the parts must be in ascending order of index. Of several
    /// parts with one index, the first that has a usable block counts.
    ///
    /// Without `check`, a damaged block gives wrong bytes, which the caller must detect by other
    /// means.
    pub(crate) fn decode(
        &self,
        stripes: Range<usize>,
        parts: &[(usize, Bytes)],
        check: bool,
    ) -> Decoded {
        let bytes = Vec::with_capacity(self.geometry.decoded_len(stripes.clone()));
        let mut decoded = Decoded {
            bytes,
            whole: true,
            damaged: ShareSet::NONE,
        };
        let mut have = Vec::new();
        let mut blocks = Vec::new();
        let mut scratch = Vec::new();
        for stripe in stripes.clone() {
            have.clear();
            blocks.clear();
            for (index, part) in parts {
                let block = self.block(part, stripes.start, stripe);
                match block.filter(|&block| {
                    !check || self.block_is_intact(*index, stripe, block, &mut scratch)
                }) {
                    Some((block, _))
                        if have.len() < self.code.k() && have.last() != Some(index) =>
                    {
                        have.push(*index);
                        blocks.push(block);
                    }
                    Some(_) => {}
                    None => decoded.damaged.insert(*index),
                }
            }
            // Grow the output one stripe at a time, so that the zeroed bytes are still in the CPU's
            // cache when the decoder overwrites them.
            let start = decoded.bytes.len();
            decoded
                .bytes
                .resize(self.geometry.decoded_len(stripes.start..stripe + 1), 0);
            match self.code.decoder(&have) {
                Ok(decoder) => decoder.decode(&blocks, &mut decoded.bytes[start..]),
                Err(_) => decoded.whole = false,
            }
        }
        decoded
    }

    pub(crate) fn encoder(&self) -> Encoder<'_> {
        let share = |index| {
            let mut share = Vec::with_capacity(self.geometry.share_len());
            share.extend(self.header(index));
            share
        };
        let scratch = vec![0; self.code.n() * self.geometry.block];
        Encoder {
            coder: self,
            shares: (0..self.code.n()).map(share).collect(),
            stripe: 0,
            scratch,
        }
    }
}

/// Builds all shares of a pack, stripe by stripe.
pub(crate) struct Encoder<'a> {
    coder: &'a Coder,
    shares: Vec<Vec<u8>>,
    /// The next stripe to code.
    stripe: usize,
    /// The n blocks of one stripe.
    scratch: Vec<u8>,
}

impl Encoder<'_> {
    /// Codes the whole stripes at the start of `bytes`, and returns how many bytes that was.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> usize {
        let geometry = &self.coder.geometry;
        let mut used = 0;
        while geometry.stripes().contains(&self.stripe) {
            let len = geometry.block_len(self.stripe);
            let Some(stripe) = bytes.get(used..used + geometry.k * len) else {
                break;
            };
            let mut blocks: Vec<_> = self
                .scratch
                .chunks_mut(len)
                .take(self.shares.len())
                .collect();
            self.coder.code.encode(stripe, &mut blocks);
            for (index, (share, block)) in self.shares.iter_mut().zip(blocks).enumerate() {
                share.extend_from_slice(block);
                share.extend(self.coder.check_value(index, self.stripe, block));
            }
            used += stripe.len();
            self.stripe += 1;
        }
        used
    }

    pub(crate) fn finish(self) -> Vec<Bytes> {
        assert_eq!(
            self.stripe,
            self.coder.geometry.stripes().end,
            "a pack must be coded to its end"
        );
        self.shares.into_iter().map(Bytes::from).collect()
    }
}

fn check_cipher(keys: &Keys, id: PackId) -> Cipher {
    Cipher::new(&keys.derive("share", &id.to_bytes()))
}

/// Binds a check value to its share and stripe, or to the share's header.
fn nonce(index: usize, stripe: Option<usize>) -> u64 {
    (index as u64) << 32 | stripe.map_or(u32::MAX.into(), |stripe| stripe as u64)
}
