//! Which of the journal's documents are this catalog's own history, and what is set aside because
//! of the others, which are called *foreign*.
//!
//! Two catalogs can each write an entry of the same number. An entry's author tells them apart, and
//! the lineage says who wrote each entry that this catalog has followed.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    Db,
    db::{args, malformed, with_checksum, without_checksum},
};
use crate::{
    Result,
    name::{Author, Kind, PackId},
    record::{encode, read_record},
};

/// The most items in each list of a [`Lineage`]; beyond that, the oldest is dropped. Its documents
/// then count as foreign again, which errs on the side of keeping data.
const MAX_ITEMS: usize = 4096;

/// The authors of this catalog's history, and what is known of foreign documents.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    /// The history, in order. Each stretch ends where the next begins, and the last ends at the
    /// catalog's newest entry.
    followed: Vec<Stretch>,
    /// Foreign documents that need no more attention: they were salvaged or released.
    settled: Vec<Span>,
    /// Foreign entries that had fewer than k shares when every backend was asked: their writes were
    /// cut off.
    cut_off: Vec<(Author, i64)>,
}

/// Consecutive journal entries of one writer, from entry `first` on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Stretch {
    first: i64,
    writer: Writer,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Writer {
    One(Author),
    /// Format 1 kept no lineage, so this stands for any author of format 1 up to this generation.
    Format1(u32),
    /// A gap in the journal that a recovery accepted.
    Nobody,
}

/// The documents of one kind and author whose numbers are in `first..=last`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub(crate) kind: Kind,
    pub(crate) author: Author,
    pub(crate) first: i64,
    pub(crate) last: i64,
}

impl Lineage {
    pub(crate) fn load(db: &mut Db) -> Result<Self> {
        let Some(row) = db.row("SELECT body FROM lineage", &[])? else {
            return Ok(Self::default());
        };
        read_record(&mut without_checksum(row.bytes(0)?)?).ok_or_else(malformed)
    }

    pub(crate) fn save(&self, db: &mut Db) -> Result<()> {
        db.run("DELETE FROM lineage", &[])?;
        db.run(
            "INSERT INTO lineage VALUES ($1)",
            args![&with_checksum(encode(self))],
        )
    }

    pub(crate) fn update(db: &mut Db, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut lineage = Self::load(db)?;
        change(&mut lineage);
        lineage.save(db)
    }

    /// The lineage of a history in format 1 whose newest entry has this generation.
    pub(crate) fn of_format_1(generation: u32) -> Self {
        Self {
            followed: vec![Stretch {
                first: 0,
                writer: Writer::Format1(generation),
            }],
            ..Self::default()
        }
    }

    /// Records that `author` wrote the history from entry `first` on.
    pub(crate) fn continue_with(&mut self, first: i64, author: Author) {
        if self
            .followed
            .last()
            .is_none_or(|last| last.writer != Writer::One(author))
        {
            push_bounded(
                &mut self.followed,
                Stretch {
                    first,
                    writer: Writer::One(author),
                },
            );
        }
    }

    /// Records that the history has a gap from entry `first` on.
    pub(crate) fn skip_from(&mut self, first: i64) {
        push_bounded(
            &mut self.followed,
            Stretch {
                first,
                writer: Writer::Nobody,
            },
        );
    }

    /// Whether this history, which ends at entry `head`, includes the entry `seq` by `author`.
    pub(crate) fn follows(&self, head: i64, author: Author, seq: i64) -> bool {
        if seq > head {
            return false;
        }
        let begun = self
            .followed
            .partition_point(|stretch| stretch.first <= seq);
        let Some(stretch) = self.followed[..begun].last() else {
            return false;
        };
        match stretch.writer {
            Writer::One(writer) => writer == author,
            Writer::Format1(newest) => author.tag == 0 && author.generation <= newest,
            Writer::Nobody => false,
        }
    }

    /// The writer, first entry and last entry of each stretch.
    fn stretches(&self, head: i64) -> impl Iterator<Item = (Writer, i64, i64)> {
        let ends = self
            .followed
            .iter()
            .skip(1)
            .map(|next| next.first - 1)
            .chain([head]);
        self.followed
            .iter()
            .zip(ends)
            .map(|(stretch, last)| (stretch.writer, stretch.first, last))
    }

    /// The accepted gaps that have an entry which was neither salvaged nor released.
    pub(crate) fn open_gaps(&self, head: i64) -> Vec<Span> {
        let is_settled = |first: i64, last: i64| {
            let mut next = first;
            let covers = |span: &Span, seq| {
                span.author == Author::default() && (span.first..=span.last).contains(&seq)
            };
            while let Some(span) = self.settled.iter().find(|span| covers(span, next)) {
                next = span.last + 1;
            }
            next > last
        };
        let gaps = self
            .stretches(head)
            .filter(|&(writer, first, last)| writer == Writer::Nobody && !is_settled(first, last));
        gaps.map(|(_, first, last)| Span {
            kind: Kind::Journal,
            author: Author::default(),
            first,
            last,
        })
        .collect()
    }

    /// Whether this foreign document was salvaged or released.
    pub(crate) fn is_settled(&self, kind: Kind, author: Author, seq: i64) -> bool {
        let covers = |span: &Span| {
            (span.kind, span.author) == (kind, author) && (span.first..=span.last).contains(&seq)
        };
        self.settled.iter().any(covers)
    }

    /// The highest number of any entry that was salvaged or released; 0 if there is none. An entry
    /// that was cut off does not count, since its writer never acted on it.
    pub(crate) fn last_settled(&self) -> i64 {
        let is_cut_off = |span: &Span| {
            let ends = [span.first, span.last];
            ends.iter()
                .all(|seq| self.cut_off.contains(&(span.author, *seq)))
        };
        let spans = self.settled.iter().filter(|span| !is_cut_off(span));
        spans.map(|span| span.last).max().unwrap_or(0)
    }

    /// Records that these documents were salvaged or released. A span that continues a recorded
    /// span is merged into it.
    pub(crate) fn settle(&mut self, spans: &[Span]) {
        for span in spans {
            let touches = |old: &&mut Span| {
                (old.kind, old.author) == (span.kind, span.author)
                    && (old.first..=old.last + 1).contains(&span.first)
            };
            match self.settled.iter_mut().rev().find(touches) {
                Some(old) => old.last = old.last.max(span.last),
                None => push_bounded(&mut self.settled, *span),
            }
        }
    }

    pub(crate) fn is_cut_off(&self, id: PackId) -> bool {
        self.cut_off.contains(&(id.author(), id.seq))
    }

    pub(crate) fn note_cut_off(&mut self, id: PackId) {
        if !self.is_cut_off(id) {
            push_bounded(&mut self.cut_off, (id.author(), id.seq));
        }
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.push(item);
    if list.len() > MAX_ITEMS {
        list.remove(0);
    }
}

/// Says that the backends hold, or may hold, a history that this catalog has not followed. The
/// objects of that history can refer to anything stored before the two histories parted, so no such
/// data is deleted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SetAside {
    /// Packs and documents that were begun up to this journal entry are kept.
    pub(crate) through: i64,
    /// The number of the newest foreign document seen, by author and kind. The default author
    /// stands for a gap.
    pub(crate) seen: BTreeMap<(Author, Kind), i64>,
    /// Backends that have to answer before further foreign documents can be ruled out.
    pub(crate) unheard: BTreeSet<String>,
}

impl SetAside {
    pub(crate) fn is_empty(&self) -> bool {
        self.seen.is_empty() && self.unheard.is_empty()
    }

    /// Whether this names a history, an entry or a backend that `earlier` does not.
    pub(crate) fn exceeds(&self, earlier: &Self) -> bool {
        self.seen
            .iter()
            .any(|(source, seq)| earlier.seen.get(source) < Some(seq))
            || !self.unheard.is_subset(&earlier.unheard)
    }

    /// Whether a pack that this catalog has no more use for must be kept.
    pub(crate) fn keeps(&self, id: PackId) -> bool {
        // A data pack's `seq` is one less than the earliest entry that can refer to the pack.
        !self.is_empty() && id.seq + i64::from(id.kind == Kind::Data) <= self.through
    }
}
