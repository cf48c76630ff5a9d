//! A write transaction, and the checks that keep it from referring to what gc has taken.

use super::{Change, Content, Db, Lineage, Piece, Run, State, apply::apply, args};
use crate::{Environment, Error, Millis, Result, pack::Author};

pub(crate) struct Tx<'a> {
    pub(crate) db: &'a mut Db,
    pub(crate) env: &'a Environment,
    /// The time to date things with. It differs from the host's clock only while that is not trusted.
    pub(crate) now: Millis,
    /// The time to expire things by.
    pub(crate) expiry: Millis,
    pub(crate) state: State,
    /// What has been recorded, encoded for the journal.
    pub(crate) changes: Vec<u8>,
}

impl<'a> Tx<'a> {
    pub(super) fn run<T>(
        db: &'a mut Db,
        env: &'a Environment,
        incarnation: i64,
        work: impl FnOnce(&mut Tx) -> Result<T>,
    ) -> Result<T> {
        let before = State::load(db, true)?.of(incarnation)?;
        let time = before.clock.read(env);
        let mut tx =
            Self { db, env, now: time.latest(), expiry: time.earliest(), state: before.clone(), changes: Vec::new() };
        let value = work(&mut tx)?;
        assert!(tx.changes.is_empty(), "what is recorded must go to the journal");
        if tx.state != before {
            tx.state.save(tx.db)?;
        }
        Ok(value)
    }

    /// Makes a change and adds it to the journal entry. Checks come first: an error after this fails the whole entry.
    pub(crate) fn record(&mut self, change: Change) -> Result<()> {
        self.changes.extend(super::encode(&change));
        apply(self, change)
    }

    /// Makes a change that the journal has already.
    pub(crate) fn replay(&mut self, change: Change) -> Result<()> {
        apply(self, change)
    }

    /// Makes this entry the newest. Any entries between it and the one that was are a gap.
    pub(crate) fn advance(&mut self, seq: i64, author: Author, hash: [u8; 32]) -> Result<()> {
        let next = self.stamp();
        if seq > next || author != self.state.newest_author() {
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

    /// Fails unless all of `content` is still there. A run that is there keeps its chunks.
    pub(crate) fn check_live(&mut self, content: &Content) -> Result<()> {
        let runs =
            self.db.each("SELECT 1 FROM runs WHERE id = $1", content.runs.iter().map(|run| [(&run.id).into()]))?;
        if runs.iter().all(Option::is_some) { Ok(()) } else { Err(collected()) }
    }

    /// Adds the run of these pieces, unless it is there; fails if one of its chunks is not.
    pub(crate) fn add_run(&mut self, run: Run, pieces: Vec<Piece>) -> Result<()> {
        let stamp = self.stamp();
        if self.db.row("SELECT 1 FROM runs WHERE id = $1 AND LENGTH(pieces) > 1", args![&run.id])?.is_some() {
            return self.db.run("UPDATE runs SET stamp = $2 WHERE id = $1 AND refs = 0", args![&run.id, stamp]);
        }
        let fingerprints = pieces.iter().map(|piece| [(&piece.fingerprint).into()]);
        if self.db.each("SELECT 1 FROM chunks WHERE fingerprint = $1", fingerprints)?.iter().any(Option::is_none) {
            return Err(collected());
        }
        self.record(Change::PutRun(pieces))
    }

    /// Fails if gc may have swept shares whose names have this `seq`.
    pub(crate) fn check_floor(&self, seq: i64) -> Result<()> {
        if seq < self.state.floor { Err(collected()) } else { Ok(()) }
    }
}

fn collected() -> Error {
    Error::Busy("data that this request counted on was collected while it stalled".into())
}
