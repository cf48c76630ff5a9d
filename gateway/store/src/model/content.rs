//! What an object is made of: runs of pieces of chunks.
//!
//! A run is identified by its hash and has a reference count. So copying or completing an object of
//! any size touches one row for every 512 chunks, and a read finds its offset without loading the
//! other runs.

use serde::{Deserialize, Serialize};

use crate::{
    keys::{prefix, sha256},
    name::Fingerprint,
    record::to_postcard,
};

/// The most pieces in a run.
pub(crate) const RUN_PIECES: usize = 512;

/// A chunk, or a part of one where a range was copied.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub(crate) fingerprint: Fingerprint,
    /// The bytes of the chunk that come before the piece.
    pub(crate) skip: u32,
    pub(crate) len: u32,
}

/// A reference to a list of up to [`RUN_PIECES`] pieces, which the table `runs` holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    /// A hash of the pieces.
    pub(crate) id: [u8; 20],
    /// The bytes of all the pieces together.
    pub(crate) size: u64,
}

/// The bytes of an object or part, as the runs that make them up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Content {
    pub(crate) runs: Vec<Run>,
}

impl Content {
    pub(crate) fn run_ids(&self) -> impl Iterator<Item = [u8; 20]> {
        self.runs.iter().map(|run| run.id)
    }

    pub(crate) fn size(&self) -> u64 {
        self.runs.iter().map(|run| run.size).sum()
    }
}

impl Run {
    pub(crate) fn of(pieces: &[Piece]) -> Self {
        Self {
            id: prefix(&sha256(&to_postcard(pieces))),
            size: pieces.iter().map(|piece| u64::from(piece.len)).sum(),
        }
    }
}
