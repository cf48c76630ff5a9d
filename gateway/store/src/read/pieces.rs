//! Turns pieces into their bytes, through the cache if there is one.

use std::sync::Arc;

use bytes::Bytes;

use super::{ReadPath, cached, content_gone, packs};
use crate::{Result, model::Piece};

/// The bytes of each piece. With `admit`, chunks that had to be fetched are cached.
pub(crate) async fn read_pieces(
    reads: &Arc<ReadPath>,
    pieces: Vec<Piece>,
    admit: bool,
) -> Result<Vec<Bytes>> {
    let mut wanted: Vec<_> = pieces.iter().map(|piece| piece.fingerprint).collect();
    wanted.sort_unstable();
    wanted.dedup();
    let found = match reads.cache {
        Some(_) => cached::read(reads, wanted, admit).await?,
        None => packs::read(reads, wanted, false).await?,
    };
    let cut = |piece: &Piece| {
        let chunk = found.get(&piece.fingerprint)?;
        let range = piece.skip as usize..piece.skip as usize + piece.len as usize;
        (range.end <= chunk.len()).then(|| chunk.slice(range))
    };
    pieces
        .iter()
        .map(|piece| cut(piece).ok_or_else(content_gone))
        .collect()
}
