//! Finds the documents at the backends that are not this catalog's history, and sets them aside.

use std::collections::BTreeMap;

use super::{BackendCoverage, History, Journal, history::Cut};
use crate::{
    Error, Result,
    catalog::{Change, Db, Lineage, SetAside, Span, State, Tx, chunks},
    name::{Author, Kind, PackId},
};

/// The listed documents that are neither part of a catalog's own history nor settled (salvaged or
/// released).
pub(crate) struct Foreign {
    /// The entries of authors that have no other foreign documents than those which a crash has cut
    /// off. Each comes with the number of shares that the first of them lacks.
    partial_entries: Vec<(PackId, usize)>,
    /// For all other foreign documents: the highest entry number of each author and kind.
    histories: BTreeMap<(Author, Kind), i64>,
    /// The lowest entry number of each author in `histories`.
    starts: BTreeMap<Author, i64>,
}

/// The catalog's state and lineage. They must be read after the listing that they are compared
/// with, or the catalog's own newest entries would look foreign.
pub(crate) struct CatalogPosition {
    pub(crate) state: State,
    pub(crate) lineage: Lineage,
}

impl CatalogPosition {
    pub(crate) fn load(db: &mut Db) -> Result<Self> {
        // The state is loaded first, so that the lineage covers the state's newest entry even if
        // another process commits in between.
        Ok(Self {
            state: State::load(db, false)?,
            lineage: Lineage::load(db)?,
        })
    }

    /// Like [`CatalogPosition::load`], also for a catalog of format 1, which has no lineage.
    pub(crate) fn load_any_format(db: &mut Db) -> Result<Self> {
        if State::format(db, false)? > 1 {
            return Self::load(db);
        }
        Ok(Self {
            state: State::load(db, false)?,
            lineage: Lineage::default(),
        })
    }

    /// Whether this document is part of the catalog's own history.
    pub(crate) fn follows(&self, id: PackId) -> bool {
        self.lineage.follows(self.state.head, id.author(), id.seq)
    }

    /// Whether this document belongs to another history, and has been neither salvaged nor
    /// released.
    pub(crate) fn is_foreign(&self, id: PackId) -> bool {
        !self.follows(id) && !self.lineage.is_settled(id.kind, id.author(), id.seq)
    }

    /// Like [`CatalogPosition::is_foreign`], for an entry that need not be listed.
    pub(crate) fn is_foreign_entry(&self, author: Author, seq: i64) -> bool {
        self.is_foreign(PackId::entry(seq, author, 0, 0))
    }

    /// The foreign documents of `history`, by their authors.
    pub(crate) fn foreign_by_author(&self, history: &History) -> BTreeMap<Author, Vec<PackId>> {
        let mut by_author = BTreeMap::<_, Vec<_>>::new();
        for id in history.ids().filter(|id| self.is_foreign(*id)) {
            by_author.entry(id.author()).or_default().push(id);
        }
        by_author
    }

    /// Whether this author's entry would come after the catalog's newest entry, or in place of one
    /// of the catalog's entries. Entries that a recovery has knowingly passed over do not count.
    fn is_newer(&self, author: Author, seq: i64) -> bool {
        (author, seq) > (self.state.newest_author(), self.state.head).max(self.state.passed_over)
    }
}

impl Foreign {
    /// Sorts the foreign documents of `history` into partial entries and histories. `needed` is the
    /// k in force.
    pub(crate) fn find(history: &History, position: &CatalogPosition, needed: usize) -> Self {
        let mut foreign = Self {
            partial_entries: Vec::new(),
            histories: BTreeMap::new(),
            starts: BTreeMap::new(),
        };
        for (author, ids) in position.foreign_by_author(history) {
            let is_known = |seq| !position.is_foreign_entry(author, seq);
            // A cut beyond the catalog's next number proves a gap, and counts as a history.
            let is_all = |cut: &Cut| {
                ids.iter().all(|id| id.seq >= cut.seq) && cut.seq <= position.state.head + 1
            };
            if let Some(cut) = history.cut(&ids, needed, is_known).filter(is_all) {
                foreign
                    .partial_entries
                    .extend(ids.iter().map(|id| (*id, cut.lacking)));
            } else {
                foreign.starts.extend(
                    ids.iter()
                        .map(|id| id.seq)
                        .min()
                        .map(|first| (author, first)),
                );
                foreign
                    .histories
                    .extend(ids.iter().map(|id| ((author, id.kind), id.seq)));
            }
        }
        foreign
    }

    /// The highest entry number of the foreign histories that are newer than the catalog's, if
    /// there are any.
    pub(crate) fn newer(&self, position: &CatalogPosition) -> Option<i64> {
        self.histories
            .iter()
            .filter(|((author, _), seq)| position.is_newer(*author, **seq))
            .map(|(_, seq)| *seq)
            .max()
    }

    /// Whether a catalog with a later claim has written entries in place of this catalog's.
    pub(crate) fn overrules(&self, position: &CatalogPosition) -> bool {
        let state = &position.state;
        let is_later = |author: Author| author > state.newest_author().max(state.passed_over.0);
        self.starts
            .iter()
            .any(|(author, first)| is_later(*author) && *first <= state.head)
    }

    /// The partial entries that are newer than the catalog's newest entry.
    pub(crate) fn last_partial_entries(
        &self,
        position: &CatalogPosition,
    ) -> impl Iterator<Item = (PackId, usize)> {
        self.partial_entries
            .iter()
            .copied()
            .filter(|(id, _)| position.is_newer(id.author(), id.seq))
    }

    /// The newest author among all foreign documents, and that author's highest entry number.
    pub(crate) fn newest(&self) -> (Author, i64) {
        let partial_entries = self
            .partial_entries
            .iter()
            .map(|(id, _)| (id.author(), id.seq));
        self.histories
            .iter()
            .map(|((author, _), seq)| (*author, *seq))
            .chain(partial_entries)
            .max()
            .unwrap_or_default()
    }
}

/// The changes that a listing of the journal calls for in the catalog's record of what is set
/// aside.
pub(crate) struct Review {
    foreign: Foreign,
    /// Backends that the record was waiting for, and that have now given a listing.
    heard: Vec<String>,
    /// Backends that may hold entries which the catalog lacks.
    doubtful: Vec<String>,
    /// Partial entries that the absent backends cannot complete, so they were never acknowledged.
    cut_off: Vec<PackId>,
}

impl Review {
    /// Compares `history` with the catalog. `may_be_behind` says that another catalog has had the
    /// backends, and may have written entries that this catalog has not seen.
    pub(crate) fn of(
        history: &History,
        position: &CatalogPosition,
        backend_coverage: &BackendCoverage,
        may_be_behind: bool,
    ) -> Self {
        let foreign = Foreign::find(history, position, backend_coverage.needed());
        let partial_entries = foreign
            .partial_entries
            .iter()
            .copied()
            .filter(|(id, _)| !position.lineage.is_cut_off(*id));
        let (completable, cut_off): (Vec<_>, Vec<_>) =
            partial_entries.partition(|(_, lacking)| backend_coverage.could_complete(*lacking));
        // A foreign history that was listed may continue at the backends that gave no listing.
        let may_hide_more = backend_coverage.may_hide_an_entry() || !foreign.histories.is_empty();
        let is_in_doubt = !completable.is_empty() || (may_be_behind && may_hide_more);
        Self {
            heard: position
                .state
                .set_aside
                .unheard
                .iter()
                .filter(|name| history.has_heard(name))
                .cloned()
                .collect(),
            doubtful: if is_in_doubt {
                backend_coverage.absent.clone()
            } else {
                Vec::new()
            },
            cut_off: cut_off.into_iter().map(|(id, _)| id).collect(),
            foreign,
        }
    }

    /// Also sets aside an entry that no backend lists, and that is known to have been written.
    pub(crate) fn expect(&mut self, author: Author, seq: i64) {
        let highest = self
            .foreign
            .histories
            .entry((author, Kind::Journal))
            .or_default();
        *highest = seq.max(*highest);
    }

    /// Records the review in the catalog. The next journal entry carries the new record to the
    /// backends.
    pub(crate) fn apply(self, tx: &mut Tx) -> Result<()> {
        let mut lineage = Lineage::load(tx.db)?;
        if !self.cut_off.is_empty() {
            self.cut_off.iter().for_each(|id| lineage.note_cut_off(*id));
            lineage.save(tx.db)?;
        }
        let head = tx.state.head;
        let old = &tx.state.set_aside;
        // A history stays set aside until it is followed or settled, even if this listing lacks it:
        // a listing can be wrong.
        let mut seen = old.seen.clone();
        for (source, seq) in self.foreign.histories {
            seen.entry(source)
                .and_modify(|highest| *highest = seq.max(*highest))
                .or_insert(seq);
        }
        seen.retain(|&(author, kind), seq| {
            author != Author::default()
                && !lineage.follows(head, author, *seq)
                && !lineage.is_settled(kind, author, *seq)
        });
        seen.extend(
            lineage
                .open_gaps(head)
                .last()
                .map(|gap| ((gap.author, gap.kind), gap.last)),
        );
        // A catalog that passed over a gap may have relied on content that the gap's entries had
        // collected. Once those are followed, only salvage can find that content again.
        if seen.is_empty() && !old.seen.is_empty() && chunks::any_lost_in_gap(tx.db)? {
            let gap = (Author::default(), Kind::Journal);
            seen.insert(gap, old.seen.get(&gap).copied().unwrap_or(head));
        }
        let unheard = old
            .unheard
            .iter()
            .filter(|name| !self.heard.contains(name))
            .cloned()
            .chain(self.doubtful)
            .collect();

        let mut new = SetAside {
            through: old.through,
            seen,
            unheard,
        };
        if new.is_empty() {
            new = SetAside::default();
        } else if new.seen.keys().any(|source| !old.seen.contains_key(source))
            || !new.unheard.is_subset(&old.unheard)
        {
            // A new history or backend has been added, which may rest on anything stored so far.
            new.through = new.through.max(head).max(tx.state.highest_name + 1);
        }
        tx.state.unrecorded |= new != *old;
        tx.state.set_aside = new;
        Ok(())
    }
}

/// Lists the journal, sets aside any foreign history that the listing shows, and returns the
/// listing.
pub(crate) async fn review(journal: &Journal) -> Result<History> {
    let history = History::list(&journal.shares).await;
    let position = journal.query(CatalogPosition::load).await?;
    let review = Review::of(
        &history,
        &position,
        &BackendCoverage::as_configured(&journal.pool(), &history),
        false,
    );
    let needs_entry = journal
        .catalog
        .write(false, |tx| review.apply(tx).map(|()| tx.state.unrecorded))
        .await?;
    if needs_entry {
        journal.commit_empty_entry().await?;
    }
    Ok(history)
}

/// Records that everything set aside at `position` has been salvaged or released, which lets gc
/// delete again. Fails if more has been set aside since.
pub(crate) async fn settle(
    journal: &Journal,
    history: &History,
    position: &CatalogPosition,
) -> Result<()> {
    let seen = position.state.set_aside.clone();
    let listed = history
        .ids()
        .filter(|id| position.is_foreign(*id))
        .map(|id| ((id.author(), id.kind), id.seq));
    let mut spans = BTreeMap::new();
    for ((author, kind), seq) in listed.chain(seen.seen.clone()) {
        let span = spans.entry((author, kind)).or_insert(Span {
            kind,
            author,
            first: seq,
            last: seq,
        });
        span.first = span.first.min(seq);
        span.last = span.last.max(seq);
    }
    let spans: Vec<_> = spans
        .into_values()
        .chain(position.lineage.open_gaps(position.state.head))
        .collect();
    if spans.is_empty() && seen.is_empty() {
        return Ok(());
    }
    let settle = journal.commit(move |tx| {
        if tx.state.set_aside.exceeds(&seen) {
            return Err(Error::Busy("more has been set aside meanwhile".into()));
        }
        tx.record(Change::Settle(spans))?;
        tx.record(Change::PutSetAside(SetAside::default()))
    });
    settle.await
}
