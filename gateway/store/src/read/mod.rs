//! The read path. A `cursor` finds the pieces of a range, and a `stream` has segments of them fetched ahead: from the
//! cache if they are `cached`, else from their `packs`.

mod cached;
mod cursor;
mod packs;
mod stream;

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;

pub(crate) use cached::Flights;
pub(crate) use cursor::Cursor;
pub use stream::Reader;
pub(crate) use stream::stream;

use crate::{
    Error, Object, Result, Store,
    catalog::{Piece, encode},
    engine::Engine,
    keys::{prefix, sha256},
    pack::Fingerprint,
};

/// The content of chunks.
type Found = HashMap<Fingerprint, Bytes>;

/// A stretch of an object, as delta sync names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    /// Where it starts in the object.
    pub offset: u64,
    /// Its length in bytes.
    pub size: u32,
    /// Equal ids mean equal bytes. Only the gateway can compute one, and it differs from user to user.
    pub id: [u8; 20],
}

impl Store {
    /// Streams a range of an object. Every byte is verified first; what cannot be ends the stream with an error.
    pub fn read(&self, object: &Object, range: Range<u64>) -> Result<Reader> {
        self.read_ranges(object, vec![range])
    }

    /// Streams several ranges back to back.
    pub fn read_ranges(&self, object: &Object, ranges: Vec<Range<u64>>) -> Result<Reader> {
        ranges.iter().try_for_each(|range| object.check_readable(range))?;
        Ok(stream(&self.engine, object, ranges))
    }

    /// Up to `limit` of an object's chunks, from the one that holds byte `offset` on.
    pub async fn chunks(&self, object: &Object, mut offset: u64, limit: usize) -> Result<Vec<Chunk>> {
        let (mut cursor, mut chunks) = (Cursor::new(&object.content), Vec::new());
        while offset < object.size && chunks.len() < limit {
            for (start, piece) in cursor.from(&self.engine, offset).await?.iter().take(limit - chunks.len()) {
                chunks.push(Chunk { offset: *start, size: piece.len, id: prefix(&sha256(&encode(piece))) });
                offset = start + u64::from(piece.len);
            }
        }
        Ok(chunks)
    }
}

impl Object {
    pub(crate) fn check_readable(&self, range: &Range<u64>) -> Result<()> {
        if self.delete_marker {
            return Err(Error::DeleteMarker);
        }
        if range.start <= range.end && range.end <= self.size { Ok(()) } else { Err(Error::InvalidRange) }
    }
}

/// The bytes of each piece. With `admit`, chunks that had to be fetched are cached.
pub(crate) async fn pieces(engine: &Arc<Engine>, pieces: Vec<Piece>, admit: bool) -> Result<Vec<Bytes>> {
    let mut wanted: Vec<_> = pieces.iter().map(|piece| piece.fingerprint).collect();
    wanted.sort_unstable();
    wanted.dedup();
    let found = match engine.cache {
        Some(_) => cached::read(engine, wanted, admit).await?,
        None => packs::read(engine, wanted, false).await?,
    };
    let cut = |piece: &Piece| {
        let (chunk, range) =
            (found.get(&piece.fingerprint)?, piece.skip as usize..piece.skip as usize + piece.len as usize);
        (range.end <= chunk.len()).then(|| chunk.slice(range))
    };
    pieces.iter().map(|piece| cut(piece).ok_or_else(lost)).collect()
}

pub(crate) fn lost() -> Error {
    Error::Damaged(
        "part of the object is gone: it was deleted during a long stall, or lost in a gap of the journal".into(),
    )
}
