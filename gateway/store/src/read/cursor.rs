//! Finds the pieces at an offset of some content, loading one run at a time.

use std::ops::Range;

use crate::{
    Error, Result,
    catalog::runs,
    journal::Journal,
    model::{Content, Piece, Run},
};

/// A position in an object's content, which remembers the pieces of the run that it last visited.
pub(crate) struct Cursor {
    /// The runs of the content, each with the offset at which it ends.
    runs: Vec<(u64, Run)>,
    /// The pieces of the run that was loaded last, each with the offset at which it starts.
    pieces: Vec<(u64, Piece)>,
}

fn end((start, piece): &(u64, Piece)) -> u64 {
    start + u64::from(piece.len)
}

impl Cursor {
    pub(crate) fn new(content: &Content) -> Self {
        let place = |end: &mut u64, run: &Run| {
            *end += run.size;
            Some((*end, *run))
        };
        Self {
            runs: content.runs.iter().scan(0, place).collect(),
            pieces: Vec::new(),
        }
    }

    pub(crate) fn forget_run(&mut self) {
        self.pieces = Vec::new();
    }

    /// The piece that holds byte `offset` and the later pieces of its run, each with the offset at
    /// which it starts.
    pub(crate) async fn from(&mut self, journal: &Journal, offset: u64) -> Result<&[(u64, Piece)]> {
        let first_and_last = self.pieces.first().zip(self.pieces.last());
        let is_loaded =
            first_and_last.is_some_and(|(first, last)| (first.0..end(last)).contains(&offset));
        if !is_loaded {
            let index = self.runs.partition_point(|(end, _)| *end <= offset);
            let (run_end, run) = *self.runs.get(index).ok_or_else(content_gone)?;
            let place = |start: &mut u64, piece: Piece| {
                Some((
                    std::mem::replace(start, *start + u64::from(piece.len)),
                    piece,
                ))
            };
            let pieces = journal.lookup(move |db| runs::pieces(db, &run.id)).await?;
            self.pieces = pieces.into_iter().scan(run_end - run.size, place).collect();
            if self.pieces.last().map(end) != Some(run_end) {
                return Err(content_gone());
            }
        }
        Ok(&self.pieces[self.pieces.partition_point(|piece| end(piece) <= offset)..])
    }

    /// Returns the pieces at the start of `range`, trimmed to the range, and advances `range` past
    /// them. Stops after `enough` bytes, or at the end of a run.
    pub(crate) async fn take(
        &mut self,
        journal: &Journal,
        range: &mut Range<u64>,
        enough: u64,
    ) -> Result<Vec<Piece>> {
        let stop = range.end.min(range.start.saturating_add(enough));
        let mut taken = Vec::new();
        for placed @ (start, piece) in self
            .from(journal, range.start)
            .await?
            .iter()
            .take_while(|(start, _)| *start < stop)
        {
            let skip = range.start - start;
            let len = end(placed).min(range.end) - range.start;
            taken.push(Piece {
                skip: piece.skip + skip as u32,
                len: len as u32,
                ..*piece
            });
            range.start += len;
        }
        Ok(taken)
    }
}

/// The error for content whose runs or chunks are no longer in the catalog.
pub(crate) fn content_gone() -> Error {
    Error::Damaged(
        "part of the object is gone: it was deleted during a long stall, or lost in a gap of the \
         journal"
            .into(),
    )
}
