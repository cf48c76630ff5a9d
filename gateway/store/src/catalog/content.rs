//! What an object is made of: runs of pieces of chunks.
//!
//! Runs are named by their hash and counted by reference, so copying or completing an object of any size touches one
//! row for every 512 chunks, and a read finds its place without loading the rest.

use serde::{Deserialize, Serialize};

use super::{Db, args, encode};
use crate::{
    Part, Result,
    keys::{prefix, sha256},
    pack::Fingerprint,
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

/// What a listing does not need of a version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Body {
    pub(crate) content: Content,
    pub(crate) parts: Vec<Part>,
    /// The upload that it was completed from.
    pub(crate) upload: Option<String>,
}

impl Content {
    pub(crate) fn size(&self) -> u64 {
        self.runs.iter().map(|run| run.size).sum()
    }
}

impl Run {
    pub(crate) fn of(pieces: &[Piece]) -> Self {
        Self { id: prefix(&sha256(&encode(pieces))), size: pieces.iter().map(|piece| u64::from(piece.len)).sum() }
    }

    /// Its pieces; none if it is gone, or was lost in a gap of the journal.
    pub(crate) fn load(db: &mut Db, id: &[u8; 20]) -> Result<Vec<Piece>> {
        Ok(db.body("SELECT pieces FROM runs WHERE id = $1", args![id])?.unwrap_or_default())
    }
}
