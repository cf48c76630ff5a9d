//! Packs that are read whole and without a catalog: journal entries and the parts of snapshots.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;

use super::{
    Coder, Item, OVERHEAD, Pack, PackId, Payload, open,
    seal::{pack_key, padded_len},
};
use crate::{
    Result,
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

/// What some backends gave of a document.
#[derive(Default)]
pub(crate) struct Shares {
    shares: Vec<Bytes>,
    /// The names of those that gave a share.
    pub(crate) holders: Vec<String>,
    /// Why one gave no answer.
    pub(crate) silence: Option<String>,
}

/// A document's content, and the k of its code.
pub(crate) struct Document {
    pub(crate) content: Bytes,
    pub(crate) needed: usize,
}

impl Shares {
    /// Asks `backends` for their shares, which are said to have `size` bytes.
    pub(crate) async fn fetch(&mut self, engine: &Engine, id: PackId, backends: &[Arc<Backend>], size: u64) {
        let path = id.path(&engine.keys);
        let gets = backends.iter().map(|backend| backend.get(&path, 0..size.clamp(1, MAX_SHARE) as usize));
        for (result, backend) in join_all(gets).await.into_iter().zip(backends) {
            match result {
                Ok(share) => {
                    self.shares.push(share);
                    self.holders.push(backend.name().to_owned());
                }
                Err(Fault::Absent) => {}
                // A range of an empty object is an error to most providers.
                Err(_) if backend.size(&path).await == Ok(0) => {}
                Err(fault) => self.silence = Some(format!("`{}`: {fault}", backend.name())),
            }
        }
    }

    /// The k of the document's code, if a share's header can be read.
    pub(crate) fn needed(&self, keys: &Keys, id: PackId) -> Option<usize> {
        self.shares.iter().find_map(|share| Some(Coder::from_header(keys, id, share).ok()??.0.code.k()))
    }

    /// `None` if the shares are too few or too damaged.
    pub(crate) async fn open(&self, engine: &Engine, id: PackId) -> Result<Option<Document>> {
        let keys = engine.keys.clone();
        let shares = self.shares.clone();
        let content =
            engine.env.cpu(self.shares.iter().map(Bytes::len).sum(), move || assemble(&keys, id, &shares)).await?;
        Ok(content.zip(self.needed(&engine.keys, id)).map(|(content, needed)| Document { content, needed }))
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
