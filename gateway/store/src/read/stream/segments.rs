//! Cuts the ranges of a read into segments: the pieces that are fetched together.

use std::{collections::VecDeque, ops::Range};

use crate::{
    Result,
    catalog::chunks,
    journal::Journal,
    model::{Content, Piece},
    read::Cursor,
};

/// A segment stops growing once it has this many pieces.
const MAX_PIECES: usize = 2048;

/// The part of a read that is in no segment yet.
pub(super) struct Segments {
    cursor: Cursor,
    /// Pieces that were cut off the end of the last segment. They come before `ranges`.
    put_back: VecDeque<Piece>,
    ranges: VecDeque<Range<u64>>,
    /// The total length of `put_back` and `ranges`.
    bytes_left: u64,
    /// The average length of a chunk.
    chunk_size: u64,
}

pub(super) fn length(pieces: &[Piece]) -> u64 {
    pieces.iter().map(|piece| u64::from(piece.len)).sum()
}

impl Segments {
    pub(super) fn new(content: &Content, mut ranges: Vec<Range<u64>>, chunk_size: usize) -> Self {
        ranges.retain(|range| !range.is_empty());
        Self {
            cursor: Cursor::new(content),
            put_back: VecDeque::new(),
            bytes_left: ranges.iter().map(|range| range.end - range.start).sum(),
            ranges: ranges.into(),
            chunk_size: chunk_size as u64,
        }
    }

    pub(super) fn bytes_left(&self) -> u64 {
        self.bytes_left
    }

    /// Takes the next pieces, of about `bytes` in all.
    pub(super) async fn take(&mut self, journal: &Journal, bytes: u64) -> Result<Vec<Piece>> {
        let mut pieces = Vec::new();
        let mut taken = 0;
        while taken < bytes
            && let Some(piece) = self.put_back.pop_front()
        {
            taken += u64::from(piece.len);
            pieces.push(piece);
        }
        while taken < bytes
            && pieces.len() < MAX_PIECES
            && let Some(range) = self.ranges.front_mut()
        {
            let start = range.start;
            pieces.extend(self.cursor.take(journal, range, bytes - taken).await?);
            taken += range.start - start;
            self.ranges.pop_front_if(|range| range.is_empty());
        }
        self.bytes_left -= taken;
        // Slivers of many chunks would take far more memory than their length says.
        let mut weight = 0;
        let is_too_many = |piece: &Piece| {
            let is_full = weight > bytes + bytes / 4 + 2 * self.chunk_size;
            weight += self.weight(piece);
            is_full
        };
        if let Some(count) = pieces.iter().position(is_too_many) {
            self.put_back(pieces.split_off(count));
        }
        Ok(pieces)
    }

    /// About what is fetched for a piece. A chunk is fetched whole, and no whole chunk but the last
    /// of an upload is under a quarter of the average.
    pub(super) fn weight(&self, piece: &Piece) -> u64 {
        let end = u64::from(piece.skip) + u64::from(piece.len);
        match end < self.chunk_size / 4 {
            true => self.chunk_size,
            false => end,
        }
    }

    /// Ends the segment just taken where its last pack begins, so that the next segment reads that
    /// pack in one request. The segment keeps at least a quarter of its pieces.
    pub(super) async fn end_at_pack(
        &mut self,
        journal: &Journal,
        pieces: &mut Vec<Piece>,
    ) -> Result<()> {
        if self.bytes_left == 0 {
            return Ok(());
        }
        let least = pieces.len() / 4;
        let names: Vec<_> = pieces[least..].iter().map(|it| it.fingerprint).collect();
        let locations = journal.lookup(move |db| chunks::locate(db, &names)).await?;
        let packs: Vec<_> = locations
            .iter()
            .map(|location| Some(location.as_ref()?.pack.as_ref()?.number()))
            .collect();
        if let Some(index) = packs.iter().rposition(|pack| Some(pack) != packs.last()) {
            self.put_back(pieces.split_off(least + index + 1));
        }
        Ok(())
    }

    /// Returns the pieces that were taken last, so that they are taken next.
    pub(super) fn put_back(&mut self, pieces: Vec<Piece>) {
        self.bytes_left += length(&pieces);
        for piece in pieces.into_iter().rev() {
            self.put_back.push_front(piece);
        }
    }

    /// Frees the memory that only saves lookups.
    pub(super) fn shrink(&mut self) {
        self.cursor.forget_run();
    }
}
