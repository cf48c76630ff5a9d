//! Packs that are read whole and without a catalog: journal entries and the parts of snapshots.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;

use super::{
    Coder, Item, OVERHEAD, Pack, PackId, Payload, open,
    seal::{pack_key, padded_len},
};
use crate::{
    Error, Result,
    backend::{Backend, Fault},
    engine::Engine,
    keys::{Cipher, Keys},
};

/// No share of a document is longer, whatever a backend claims.
const MAX_SHARE: u64 = 256 << 20;

/// The one item that fills a document's pack: the content's size, the payload's length and form, and the payload.
pub(super) fn item(id: PackId, code: &strew_codes::Code, content: Bytes) -> Item {
    let size = content.len() as u32;
    let Payload { bytes, compressed } = Payload::of(content);
    let framed = [&size.to_be_bytes()[..], &(bytes.len() as u32).to_be_bytes(), &[compressed.into()], &bytes].concat();
    let mut padded = vec![0; padded_len(id.kind, code, framed.len() + OVERHEAD) - OVERHEAD];
    padded[..framed.len()].copy_from_slice(&framed);
    Item { fingerprint: [0; 20], payload: Payload { bytes: padded.into(), compressed: false }, size }
}

pub(crate) async fn write(engine: &Engine, id: PackId, content: Bytes, all_shares: bool) -> Result<Pack> {
    let pool = engine.pool();
    let (code, quorum) = (pool.code.clone(), if all_shares { pool.code.n() } else { pool.quorum });
    let item = engine.env.cpu(content.len(), move || item(id, &code, content)).await;
    Ok(Pack::write(engine, &pool, id, vec![item], quorum).await?.0)
}

/// Reads a document from the backends that list it, with the sizes that they give. `None` if they answer and have too
/// little of it.
pub(crate) async fn read(engine: &Engine, id: PackId, holders: &[(Arc<Backend>, u64)]) -> Result<Option<Bytes>> {
    let path = id.path(&engine.keys);
    let holders: Vec<_> = holders.iter().filter(|(_, size)| *size > 0).collect();
    let gets = holders.iter().map(|(backend, size)| backend.get(&path, 0..*size.min(&MAX_SHARE) as usize));
    let (mut shares, mut silent) = (Vec::new(), None);
    for (result, (backend, _)) in join_all(gets).await.into_iter().zip(&holders) {
        match result {
            Ok(share) => shares.push(share),
            Err(Fault::Absent) => {}
            Err(fault) => silent = Some(format!("the journal cannot be read: `{}`: {fault}", backend.name())),
        }
    }
    let (keys, bytes) = (engine.keys.clone(), shares.iter().map(Bytes::len).sum());
    match (engine.env.cpu(bytes, move || assemble(&keys, id, &shares)).await?, silent) {
        (None, Some(cause)) if holders.len() > 1 => Err(Error::Unavailable(cause)),
        (document, _) => Ok(document),
    }
}

pub(super) fn assemble(keys: &Keys, id: PackId, shares: &[Bytes]) -> Result<Option<Bytes>> {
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
    let opened = open(&Cipher::new(&pack_key(keys, secret)), &[0; 20], 0, sealed);
    Ok(opened.and_then(|_| unframe(sealed)))
}

fn unframe(framed: &[u8]) -> Option<Bytes> {
    let (size, rest) = framed.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (form, rest) = rest.split_first()?;
    let bytes = Bytes::copy_from_slice(rest.get(..u32::from_be_bytes(*len) as usize)?);
    Payload { bytes, compressed: *form == 1 }.content(u32::from_be_bytes(*size))
}
