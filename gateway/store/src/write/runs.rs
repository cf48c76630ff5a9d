//! Builds an upload's [`Content`]. Each run is committed when it is full, so an upload of any size takes little memory.

use std::sync::Arc;

use super::batch::Stored;
use crate::{
    Result,
    catalog::{Content, Piece, RUN_PIECES, Run, Tx, encode},
    engine::Engine,
    holds::Hold,
    journal::{Ticket, Urgency},
    keys::{prefix, sha256},
};

pub(super) struct Runs {
    content: Content,
    /// Of the run that is not full yet.
    pieces: Vec<Piece>,
    /// Packs that are not entered yet.
    tickets: Vec<Arc<Ticket>>,
    /// As old as the oldest hold under which a chunk was found.
    pub(super) hold: Hold,
}

impl Runs {
    pub(super) fn new(hold: Hold) -> Self {
        Self { content: Content::default(), pieces: Vec::new(), tickets: Vec::new(), hold }
    }

    /// Goes on after `content` and `pieces`, which are committed.
    pub(super) fn reopen(&mut self, content: Content, pieces: Vec<Piece>) {
        (self.content, self.pieces) = (content, pieces);
    }

    pub(super) fn share(&mut self, hold: &Hold) {
        if hold.since < self.hold.since {
            self.hold = hold.clone();
        }
    }

    /// Fails as soon as a pack that the upload needs has.
    pub(super) fn add(&mut self, engine: &Engine, Stored { pieces, tickets }: Stored) -> Result<()> {
        self.tickets.iter().filter_map(|ticket| ticket.outcome()).try_for_each(Clone::clone)?;
        self.tickets.retain(|ticket| ticket.outcome() != Some(&Ok(())));
        for ticket in tickets {
            self.share(&ticket.hold);
            if !self.tickets.iter().any(|known| Arc::ptr_eq(known, &ticket)) {
                self.tickets.push(ticket);
            }
        }
        for piece in pieces {
            if self.pieces.len() == RUN_PIECES {
                self.close_run(engine);
            }
            self.pieces.push(piece);
        }
        Ok(())
    }

    /// No one awaits the run: if it fails, the commit that refers to it does.
    fn close_run(&mut self, engine: &Engine) {
        let pieces = std::mem::take(&mut self.pieces);
        let run = Run::of(&pieces);
        self.content.runs.push(run);
        drop(engine.enqueue(self.tickets.clone(), Urgency::Lazy, None, move |tx| tx.add_run(run, pieces)));
    }

    pub(super) fn size(&self) -> u64 {
        self.content.size() + self.pieces.iter().map(|piece| u64::from(piece.len)).sum::<u64>()
    }

    /// A hash of the content, with `tail` at its end.
    pub(super) fn digest(&self, tail: &[Piece]) -> [u8; 16] {
        prefix(&sha256(&encode(&(&self.content, [&self.pieces[..], tail].concat()))))
    }

    /// Runs `work` in a commit, after all the packs and runs of the content.
    pub(super) async fn commit<T, F>(mut self, engine: &Arc<Engine>, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx, Content) -> Result<T> + Send + 'static,
    {
        if !self.pieces.is_empty() {
            self.close_run(engine);
        }
        let Self { content, tickets, hold, .. } = self;
        let commit = engine.enqueue(tickets.clone(), Urgency::Now, None, move |tx| {
            let _hold = hold;
            work(tx, content)
        });
        engine.packer.want(engine, &tickets);
        commit.await
    }
}
