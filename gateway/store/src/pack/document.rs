//! Packs that are read whole and without a catalog: journal entries and the parts of snapshots.

use bytes::Bytes;

use super::{
    Coder, Item, OVERHEAD, Payload, open_chunk,
    seal::{pack_key, padded_len},
};
use crate::{
    Result,
    keys::{Cipher, Keys},
    name::PackId,
};

/// The one item that fills a document's pack: the content's size, the payload's length and form, and the payload.
pub(crate) fn item(id: PackId, code: &strew_codes::Code, content: Bytes) -> Item {
    let size = content.len() as u32;
    let Payload { bytes, compressed } = Payload::of(content);
    let framed = [&size.to_be_bytes()[..], &(bytes.len() as u32).to_be_bytes(), &[compressed.into()], &bytes].concat();
    let mut padded = vec![0; padded_len(id.kind, code, framed.len() + OVERHEAD) - OVERHEAD];
    padded[..framed.len()].copy_from_slice(&framed);
    Item { fingerprint: [0; 20], payload: Payload { bytes: padded.into(), compressed: false }, size }
}

pub(crate) fn assemble(keys: &Keys, id: PackId, shares: &[Bytes]) -> Result<Option<Bytes>> {
    let headers = shares.iter().map(|share| Coder::from_header(keys, id, share)).collect::<Result<Vec<_>>>()?;
    let Some((coder, _)) = headers.iter().flatten().next() else { return Ok(None) };
    let geometry = coder.geometry;
    let part = |(share, header): (&Bytes, &Option<(Coder, usize)>)| {
        // The blocks of a share with a damaged header may still be good; their check values tell.
        let index = header.as_ref().map(|(_, index)| *index).or(share.get(5).map(|&index| index.into()))?;
        let start = geometry.share_offset(0);
        (index < coder.code.n() && share.len() > start).then(|| (header.is_none(), index, share.slice(start..)))
    };
    let mut parts: Vec<_> = shares.iter().zip(&headers).filter_map(part).collect();
    parts.sort_by_key(|(doubtful, index, _)| (*index, *doubtful));
    parts.dedup_by_key(|(_, index, _)| *index);
    let parts: Vec<_> = parts.into_iter().map(|(_, index, part)| (index, part)).collect();

    let mut decoded = coder.decode(geometry.stripes(), &parts, true);
    let (secret, sealed) = decoded.bytes.split_at_mut(geometry.secret_len());
    let opened = open_chunk(&Cipher::new(&pack_key(keys, secret)), &[0; 20], 0, sealed);
    Ok(opened.and_then(|_| unframe(sealed)))
}

fn unframe(framed: &[u8]) -> Option<Bytes> {
    let (size, rest) = framed.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (form, rest) = rest.split_first()?;
    let bytes = Bytes::copy_from_slice(rest.get(..u32::from_be_bytes(*len) as usize)?);
    Payload { bytes, compressed: *form == 1 }.content(u32::from_be_bytes(*size))
}
