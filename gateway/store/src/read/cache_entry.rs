//! The entries of the chunk cache.
//!
//! An entry is the chunk as it is sealed in its pack, after a head that says how to open it. So caching costs no
//! encryption, and the chunk's own tag proves an entry right.

use bytes::Bytes;

use super::ReadPath;
use crate::{
    limits,
    name::{Fingerprint, PackId},
    pack::{OVERHEAD, PackInfo, Payload, Slot, open_chunk, pack_cipher},
};

/// The pack's id and wrapped key, the chunk's offset in it, and the chunk's size.
const HEAD: usize = 24 + 32 + 4 + 4;

/// A chunk's content, if the cache has it intact.
pub(super) fn get(reads: &ReadPath, fingerprint: &Fingerprint) -> Option<Bytes> {
    let cache = reads.cache.as_ref()?;
    let mut entry = Vec::new();
    let content = cache.get(fingerprint, &mut entry).then(|| open(reads, fingerprint, entry))?;
    if content.is_none() {
        cache.remove(fingerprint);
    }
    content
}

fn open(reads: &ReadPath, fingerprint: &Fingerprint, mut entry: Vec<u8>) -> Option<Bytes> {
    let (head, sealed) = entry.split_first_chunk_mut::<HEAD>()?;
    let (id, head) = head.split_first_chunk()?;
    let (key, head) = head.split_first_chunk()?;
    let at = u32::from_be_bytes(*head.first_chunk()?);
    let size = u32::from_be_bytes(*head.last_chunk()?);
    let compressed = open_chunk(&pack_cipher(&reads.keys, PackId::from_bytes(id)?, key), fingerprint, at, sealed)?;
    let payload = HEAD..entry.len() - OVERHEAD;
    let payload = Payload { bytes: Bytes::from(entry).slice(payload), compressed };
    (size as usize <= limits::PACK_BYTES).then(|| payload.content(size))?
}

/// Caches sealed chunks, given the bytes of their pack from `offset` on.
pub(super) fn keep(reads: &ReadPath, pack: &PackInfo, slots: &[Slot], bytes: &[u8], offset: usize) {
    let Some(cache) = &reads.cache else { return };
    let head =
        |slot: &Slot| [&pack.id.to_bytes()[..], &pack.key, &slot.at.to_be_bytes(), &slot.size.to_be_bytes()].concat();
    let heads: Vec<_> = slots.iter().map(head).collect();
    let sealed = |slot: &Slot| bytes.get(slot.at as usize - offset..)?.get(..slot.len as usize);
    let entries =
        slots.iter().zip(&heads).filter_map(|(slot, head)| Some((slot.fingerprint, &head[..], sealed(slot)?)));
    cache.put_many(&entries.collect::<Vec<_>>());
}
