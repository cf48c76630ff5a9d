//! A write transaction, and the checks that keep it from referring to what gc has taken.

use super::{Db, Lineage, State, chunks, runs};
use crate::{Environment, Error, Millis, Result, model::Content, name::Author};

/// A write transaction. It holds the lock on the state, so there is one at a time.
pub(crate) struct Tx<'a> {
    pub(crate) db: &'a mut Db,
    pub(crate) env: &'a Environment,
    /// The time to date new things with. It differs from the host's clock only while that clock is
    /// not trusted.
    pub(crate) now: Millis,
    /// The time to expire things by.
    pub(crate) expiry: Millis,
    pub(crate) state: State,
    /// The changes recorded so far, encoded for the journal entry.
    pub(crate) changes: Vec<u8>,
}

impl<'a> Tx<'a> {
    /// Loads and locks the state, runs `work`, and saves the state if it has changed. The caller
    /// begins and ends the database's transaction.
    pub(super) fn run<T>(
        db: &'a mut Db,
        env: &'a Environment,
        incarnation: i64,
        work: impl FnOnce(&mut Tx) -> Result<T>,
    ) -> Result<T> {
        let before = State::load(db, true)?.of(incarnation)?;
        let time = before.clock.read(env);
        let mut tx = Self {
            db,
            env,
            now: time.latest(),
            expiry: time.earliest(),
            state: before.clone(),
            changes: Vec::new(),
        };
        let value = work(&mut tx)?;
        assert!(
            tx.changes.is_empty(),
            "what is recorded must go to the journal"
        );
        if tx.state != before {
            tx.state.save(tx.db)?;
        }
        Ok(value)
    }

    /// Makes entry `seq` the newest. Any entries between the previous newest and `seq` are recorded
    /// as a gap.
    pub(crate) fn advance(&mut self, seq: i64, author: Author, hash: [u8; 32]) -> Result<()> {
        let next = self.stamp();
        // The first author of a store of format 1 is all zeros, as is that of a blank state.
        let is_new_author = self.state.head == 0 || author != self.state.newest_author();
        if seq > next || is_new_author {
            Lineage::update(self.db, |lineage| {
                if seq > next {
                    lineage.skip_from(next);
                }
                lineage.continue_with(seq, author);
            })?;
        }
        self.state.head = seq;
        self.state.author = author.generation;
        self.state.author_tag = author.tag;
        self.state.link = hash;
        Ok(())
    }

    /// The number that this transaction's entry will have.
    pub(crate) fn stamp(&self) -> i64 {
        self.state.head + 1
    }

    /// Fails if gc has taken any of `content`. Checking the runs is enough, because a run that
    /// exists holds references to its chunks.
    pub(crate) fn check_live(&mut self, content: &Content) -> Result<()> {
        let runs = self.db.each(
            "SELECT 1 FROM runs WHERE id = $1",
            content.runs.iter().map(|run| [(&run.id).into()]),
        )?;
        if runs.iter().any(Option::is_none) {
            return Err(collected());
        }
        if self.state.had_gap_losses {
            self.check_not_in_gap(content)?;
        }
        Ok(())
    }

    /// Fails if a run or a chunk of `content` is only the placeholder that a gap has left. That is
    /// so for a copy of a lost object, and for an upload whose chunks failed to be entered.
    fn check_not_in_gap(&mut self, content: &Content) -> Result<()> {
        for run in &content.runs {
            let pieces = runs::pieces(self.db, &run.id)?;
            let rows = chunks::find(self.db, pieces.iter().map(|piece| &piece.fingerprint))?;
            if pieces.is_empty() || rows.iter().flatten().any(|row| row.slot.len == 0) {
                return Err(Error::Damaged(
                    "part of this content was lost in a gap of the journal; upload it again".into(),
                ));
            }
        }
        Ok(())
    }

    /// Fails if gc may have swept shares whose names have this `seq`.
    pub(crate) fn check_floor(&self, seq: i64) -> Result<()> {
        if seq < self.state.floor {
            Err(collected())
        } else {
            Ok(())
        }
    }
}

/// The error for a commit that refers to data which gc has taken.
pub(super) fn collected() -> Error {
    Error::Busy("data that this request counted on was collected while it stalled".into())
}
