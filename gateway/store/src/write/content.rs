//! Builds an upload's [`Content`]. Each run is committed when it is full, so an upload of any size
//! takes little memory.

use std::sync::Arc;

use super::{WritePath, batch::Stored};
use crate::{
    Result,
    catalog::Tx,
    holds::{Hold, Holds, Pin},
    journal::{PendingPack, Urgency},
    keys::{prefix, sha256},
    model::{Content, Piece, RUN_PIECES, Run},
    record::to_postcard,
};

pub(super) struct ContentBuilder {
    content: Content,
    /// The pieces of the run that is not full yet.
    pieces: Vec<Piece>,
    /// The packs that have chunks of the content and are not entered in the catalog yet.
    pending_packs: Vec<Arc<PendingPack>>,
    holds: Holds,
    /// Pins nothing. It remembers when the upload began, for as long as gc does not mind.
    beginning: Pin,
    /// The pins on the chunks of `pieces`.
    chunk_pins: Vec<Pin>,
    /// The pins on the runs of `content`.
    run_pins: Vec<Pin>,
}

impl ContentBuilder {
    pub(super) fn new(holds: &Holds) -> Self {
        Self {
            content: Content::default(),
            pieces: Vec::new(),
            pending_packs: Vec::new(),
            holds: holds.clone(),
            beginning: holds.take().pin([]),
            chunk_pins: Vec::new(),
            run_pins: Vec::new(),
        }
    }

    /// A hold for looking chunks up. It is as old as the upload, so that the chunks which the upload
    /// has stored count as there, unless gc has run since.
    pub(super) fn hold(&mut self) -> Hold {
        self.beginning.former_hold().unwrap_or_else(|| {
            let hold = self.holds.take();
            self.beginning = hold.pin([]);
            hold
        })
    }

    /// Continues after `content` and `pieces`, which are committed already and which `hold` protects.
    pub(super) fn reopen(&mut self, content: Content, pieces: Vec<Piece>, hold: &Hold) {
        self.run_pins.push(hold.pin(content.run_ids()));
        let chunks = pieces.iter().map(|piece| piece.fingerprint);
        self.chunk_pins.push(hold.pin(chunks));
        self.content = content;
        self.pieces = pieces;
    }

    /// Appends the pieces of a stored batch. Fails if a pack that the upload needs has failed.
    pub(super) fn add(
        &mut self,
        writes: &WritePath,
        Stored {
            pieces,
            pending_packs,
            pin,
        }: Stored,
    ) -> Result<()> {
        self.pending_packs
            .iter()
            .filter_map(|pending| pending.outcome())
            .try_for_each(Clone::clone)?;
        self.pending_packs
            .retain(|pending| pending.outcome() != Some(&Ok(())));
        for pending in pending_packs {
            if !self
                .pending_packs
                .iter()
                .any(|known| Arc::ptr_eq(known, &pending))
            {
                self.pending_packs.push(pending);
            }
        }
        self.chunk_pins.push(pin.clone());
        for piece in pieces {
            if self.pieces.len() == RUN_PIECES {
                self.close_run(writes);
                self.chunk_pins.push(pin.clone());
            }
            self.pieces.push(piece);
        }
        Ok(())
    }

    /// Ends the current run and queues its commit. Nothing awaits that commit: if it fails, so does
    /// the commit that refers to the run.
    fn close_run(&mut self, writes: &WritePath) {
        let pieces = std::mem::take(&mut self.pieces);
        let run = Run::of(&pieces);
        self.content.runs.push(run);
        self.run_pins.push(self.holds.take().pin([run.id]));
        let chunk_pins = std::mem::take(&mut self.chunk_pins);
        let after = self.pending_packs.clone();
        let queued = writes
            .journal
            .enqueue(after, Urgency::Lazy, None, move |tx| {
                // From here on, the run refers to the chunks.
                let _pins = chunk_pins;
                tx.add_run(run, pieces)
            });
        drop(queued);
    }

    /// Whether the commit has to wait for a pack that is not stored yet.
    pub(super) fn waits_for_packs(&self) -> bool {
        self.pending_packs.iter().any(|it| it.outcome().is_none())
    }

    pub(super) fn size(&self) -> u64 {
        self.content.size()
            + self
                .pieces
                .iter()
                .map(|piece| u64::from(piece.len))
                .sum::<u64>()
    }

    /// A hash of the content, with `tail` at its end.
    pub(super) fn digest(&self, tail: &[Piece]) -> [u8; 16] {
        prefix(&sha256(&to_postcard(&(
            &self.content,
            [&self.pieces[..], tail].concat(),
        ))))
    }

    /// Runs `work` in a commit, after all the packs and runs of the content.
    pub(super) async fn commit<T, F>(mut self, writes: &Arc<WritePath>, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx, Content) -> Result<T> + Send + 'static,
    {
        if !self.pieces.is_empty() {
            self.close_run(writes);
        }
        let Self {
            content,
            pending_packs,
            run_pins,
            ..
        } = self;
        let commit = writes
            .journal
            .enqueue(pending_packs.clone(), Urgency::Now, None, move |tx| {
                let _pins = run_pins;
                work(tx, content)
            });
        writes.packer.want(&pending_packs);
        commit.await
    }
}
