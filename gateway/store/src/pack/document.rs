//! Documents: packs that are read whole and without a catalog. Journal entries and the parts of
//! snapshots are documents.

use bytes::Bytes;

use super::{
    Coder, Item, OVERHEAD, Payload, claimed_index, open_chunk,
    seal::{pack_key, padded_len},
};
use crate::{
    Result,
    keys::{Cipher, Keys},
    name::PackId,
};

/// The single item of a document's pack. It holds the content's size, the payload's length, a flag
/// for compression, the payload, and padding.
pub(crate) fn item(id: PackId, code: &strew_codes::Code, content: Bytes) -> Item {
    let size = content.len() as u32;
    let Payload { bytes, compressed } = Payload::of(content);
    let framed = [
        &size.to_be_bytes()[..],
        &(bytes.len() as u32).to_be_bytes(),
        &[compressed.into()],
        &bytes,
    ]
    .concat();
    let mut padded = vec![0; padded_len(id.kind, code, framed.len() + OVERHEAD) - OVERHEAD];
    padded[..framed.len()].copy_from_slice(&framed);
    Item {
        fingerprint: [0; 20],
        payload: Payload {
            bytes: padded.into(),
            compressed: false,
        },
        size,
    }
}

/// Decodes and decrypts a document from whole shares, given in any order. `None` if they are too
/// few or too damaged.
pub(crate) fn assemble(keys: &Keys, id: PackId, shares: &[Bytes]) -> Result<Option<Bytes>> {
    let headers = shares
        .iter()
        .map(|share| Coder::from_header(keys, id, share))
        .collect::<Result<Vec<_>>>()?;
    let Some((coder, _)) = headers.iter().flatten().next() else {
        return Ok(None);
    };
    let geometry = coder.geometry;
    let start = geometry.share_offset(0);
    let mut parts = Vec::new();
    for (share, header) in shares.iter().zip(&headers) {
        // A share with a damaged header may still have good blocks, as their check values will
        // tell.
        let index = match header {
            Some((_, index)) => Some(*index),
            None => claimed_index(share),
        };
        if let Some(index) = index
            && index < coder.code.n()
            && share.len() > start
        {
            parts.push((index, share.slice(start..)));
        }
    }
    // Several shares may have one index, and any of them may be damaged, so all are kept.
    parts.sort_by_key(|(index, _)| *index);

    let mut decoded = coder.decode(geometry.stripes(), &parts, true);
    let (secret, sealed) = decoded.bytes.split_at_mut(geometry.secret_len());
    let opened = open_chunk(&Cipher::new(&pack_key(keys, secret)), &[0; 20], 0, sealed);
    Ok(opened.and_then(|_| unframe(sealed)))
}

/// Extracts the content from the bytes that [`item`] made.
fn unframe(framed: &[u8]) -> Option<Bytes> {
    let (size, rest) = framed.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (form, rest) = rest.split_first()?;
    let bytes = Bytes::copy_from_slice(rest.get(..u32::from_be_bytes(*len) as usize)?);
    Payload {
        bytes,
        compressed: *form == 1,
    }
    .content(u32::from_be_bytes(*size))
}
