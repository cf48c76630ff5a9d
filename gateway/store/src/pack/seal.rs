//! Encrypts chunks into a pack and codes it, in one pass that stays in the CPU's cache.

use bytes::Bytes;
use strew_codes::Code;

use super::{Coder, PackInfo, Payload, Slot, code_of};
use crate::{
    Environment, Error, Result,
    keys::{Cipher, Keys, TAG},
    name::{Fingerprint, Kind, PackId},
};

/// What sealing adds to a payload: a byte that names the compression, and the tag.
pub(crate) const OVERHEAD: usize = 1 + TAG;

/// A chunk on its way into a pack.
#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) fingerprint: Fingerprint,
    pub(crate) payload: Payload,
    /// Bytes of content.
    pub(crate) size: u32,
}

impl Item {
    /// The bytes that the chunk takes in the pack.
    pub(crate) fn len(&self) -> usize {
        self.payload.bytes.len() + OVERHEAD
    }
}

/// Rounds up as Padmé does (Nikitin et al., 2019), so that a length gives away only its leading
/// bits. That costs at most 7% at these sizes, and 3% above 64 KiB.
pub(super) fn padded_len(kind: Kind, code: &Code, used: usize) -> usize {
    let len = used.max(if kind == Kind::Data { 4096 } else { 1024 });
    let step = 1 << (len.ilog2() - len.ilog2().ilog2() - 1);
    len.next_multiple_of(step)
        .next_multiple_of(code.k() * code.granule())
}

/// Derives a pack's key from its secret, which is coded into stripe 0. So, without the catalog, the
/// key takes both the master key and k shares.
pub(super) fn pack_key(keys: &Keys, secret: &[u8]) -> [u8; 32] {
    keys.derive("pack", secret)
}

/// Wraps a pack's key for the catalog, or unwraps it: XOR is its own inverse. The result is not
/// authenticated, but a wrong key fails to open any chunk.
fn wrap(keys: &Keys, id: PackId, key: &[u8; 32]) -> [u8; 32] {
    let pad = keys.derive("wrap", &id.to_bytes());
    std::array::from_fn(|i| key[i] ^ pad[i])
}

/// The cipher of a pack's chunks, from the wrapped key in [`PackInfo::key`].
pub(crate) fn pack_cipher(keys: &Keys, id: PackId, wrapped: &[u8; 32]) -> Cipher {
    Cipher::new(&wrap(keys, id, wrapped))
}

/// Encrypts `items` under a new random key and codes them with the code of `descriptor`. Returns the
/// pack's description, the slot of each item, and the n shares.
pub(crate) fn seal_pack(
    keys: &Keys,
    env: &Environment,
    descriptor: &[u8],
    id: PackId,
    items: Vec<Item>,
) -> Result<(PackInfo, Vec<Slot>, Vec<Bytes>)> {
    let used = items.iter().map(Item::len).sum();
    // A document pads itself, inside its encryption, so that it can be opened without knowing where
    // it ends.
    let len = if id.kind == Kind::Data {
        padded_len(id.kind, &*code_of(descriptor)?, used)
    } else {
        used
    };
    let len = u32::try_from(len).map_err(|_| Error::TooLarge("a pack is under 4 GiB".into()))?;
    let coder = Coder::new(keys, id, descriptor, len)?;
    let mut encoder = coder.encoder();

    // The bytes that the encoder has not taken yet, since it takes whole stripes only. They start
    // with the pack's random secret.
    let mut pending = vec![0; coder.geometry.secret_len()];
    env.fill(&mut pending);
    let key = pack_key(keys, &pending);
    let cipher = Cipher::new(&key);
    let mut slots = Vec::with_capacity(items.len());
    let mut at = 0;
    for item in items {
        let slot = Slot {
            fingerprint: item.fingerprint,
            at,
            len: item.len() as u32,
            size: item.size,
        };
        let start = pending.len();
        pending.extend_from_slice(&item.payload.bytes);
        pending.push(item.payload.compressed.into());
        let tag = cipher.seal(at.into(), &item.fingerprint, &mut pending[start..]);
        pending.extend_from_slice(&tag);
        let coded = encoder.push(&pending);
        pending.drain(..coded);
        at += slot.len;
        slots.push(slot);
    }
    let mut padding = vec![0; len as usize - used];
    env.fill(&mut padding);
    pending.append(&mut padding);
    encoder.push(&pending);

    let share_len = coder.geometry.share_len() as u32;
    let info = PackInfo {
        id,
        len,
        used: at,
        share_len,
        created: env.now(),
        key: wrap(keys, id, &key),
    };
    Ok((info, slots, encoder.finish()))
}

/// Decrypts a chunk in place, and returns whether its payload is compressed; `None` if the chunk
/// fails authentication. The payload is then all of `sealed` but the last [`OVERHEAD`] bytes.
pub(crate) fn open_chunk(
    cipher: &Cipher,
    fingerprint: &Fingerprint,
    at: u32,
    sealed: &mut [u8],
) -> Option<bool> {
    match cipher.open(at.into(), fingerprint, sealed)?.last()? {
        0 => Some(false),
        1 => Some(true),
        _ => None,
    }
}
