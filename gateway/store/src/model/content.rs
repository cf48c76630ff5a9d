//! What an object is made of: runs of pieces of chunks.
//!
//! Runs are named by their hash and counted by reference, so copying or completing an object of any size touches one
//! row for every 512 chunks, and a read finds its place without loading the rest.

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
    pub(crate) skip: u32,
    pub(crate) len: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) id: [u8; 20],
    pub(crate) size: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Content {
    pub(crate) runs: Vec<Run>,
}

impl Content {
    pub(crate) fn size(&self) -> u64 {
        self.runs.iter().map(|run| run.size).sum()
    }
}

impl Run {
    pub(crate) fn of(pieces: &[Piece]) -> Self {
        Self { id: prefix(&sha256(&to_postcard(pieces))), size: pieces.iter().map(|piece| u64::from(piece.len)).sum() }
    }
}
