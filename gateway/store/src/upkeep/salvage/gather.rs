//! Reads every readable document of the journal, of any history, into temporary tables, and reports
//! the entries that could not be read.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use bytes::Bytes;
use futures::StreamExt;

use crate::{
    Result,
    catalog::{
        Change, Db, Lineage, Session,
        found::{self, Source},
    },
    error::quoted,
    journal::{BackendCoverage, History, aside::CatalogPosition, entry},
    name::{Author, Kind, PackId},
    upkeep::lease::Lease,
};

/// The entries and snapshots that have been read.
#[derive(Default)]
struct ReadDocuments {
    entries: BTreeSet<(i64, Author)>,
    /// The last entry and the lineage of each foreign snapshot that was read whole.
    snapshots: Vec<(i64, Lineage)>,
}

impl ReadDocuments {
    fn has_in_snapshot(&self, author: Author, seq: i64) -> bool {
        self.snapshots
            .iter()
            .any(|(head, lineage)| lineage.follows(*head, author, seq))
    }

    fn has(&self, author: Author, seq: i64) -> bool {
        self.entries.contains(&(seq, author)) || self.has_in_snapshot(author, seq)
    }

    /// Whether an entry with this number was read, whoever wrote it.
    fn has_by_anyone(&self, seq: i64) -> bool {
        let next = self.entries.range((seq, Author::default())..).next();
        next.is_some_and(|(found, _)| *found == seq)
            || self.snapshots.iter().any(|(head, _)| seq <= *head)
    }
}

/// Fills the temporary tables of `found`, and returns a message for each reason why they may be
/// incomplete.
pub(super) async fn gather(
    lease: &mut Lease<'_>,
    found: &mut Session,
    history: &History,
    position: &CatalogPosition,
    backend_coverage: &BackendCoverage,
) -> Result<Vec<String>> {
    found.with(found::create).await?;
    lease.expect(history.len() as u64);
    let mut read = ReadDocuments::default();
    // Objects are taken only from foreign documents that no later snapshot covers. The objects of a
    // covered document may have been deleted since, so such a document only helps to locate
    // content.
    let has_objects = |read: &ReadDocuments, id: PackId| {
        position.is_foreign(id) && !read.has_in_snapshot(id.author(), id.seq)
    };
    let unconfirmed = history.unconfirmed();
    let source_of = |read: &ReadDocuments, id: PackId| {
        let author = id.author();
        let is_hole = |seq| !read.has(author, seq) && position.is_foreign_entry(author, seq);
        if !has_objects(read, id) {
            Source::Content
        } else if (unconfirmed[&author]..id.seq).any(is_hole) {
            Source::AfterHole
        } else {
            Source::SetAside
        }
    };

    let mut snapshots: Vec<_> = history
        .ids()
        .filter(|id| id.kind == Kind::Snapshot && id.is_first_part())
        .collect();
    snapshots.sort_by_key(|id| Reverse(id.seq));
    for first in snapshots {
        let source = source_of(&read, first);
        let mut lineage = Lineage::of_format_1(first.generation);
        let mut parts = history.fetch(history.parts(first));
        while let Some((id, mut shares)) = parts.next().await {
            let Some(document) = history.open(id, &mut shares).await? else {
                break;
            };
            let (is_last, own) = found
                .with(move |db| add(db, &document.content, source))
                .await?;
            lineage = own.unwrap_or(lineage);
            if is_last && source == Source::SetAside {
                read.snapshots.push((first.seq, lineage.clone()));
            }
            lease.step(0).await?;
        }
    }

    let mut entries = history.fetch(
        history
            .ids()
            .filter(|id| id.kind == Kind::Journal)
            .collect(),
    );
    while let Some((id, mut shares)) = entries.next().await {
        if !read.entries.contains(&(id.seq, id.author()))
            && let Some(document) = history.open(id, &mut shares).await?
        {
            let source = source_of(&read, id);
            found
                .with(move |db| add(db, &document.content, source))
                .await?;
            read.entries.insert((id.seq, id.author()));
        }
        lease.step(0).await?;
    }
    Ok(problems(&read, history, position, backend_coverage))
}

/// Adds a document's changes to the temporary tables. Returns whether no further part follows the
/// document, and the lineage that the document holds, if any.
fn add(db: &mut Db, document: &Bytes, source: Source) -> Result<(bool, Option<Lineage>)> {
    let (header, changes) = entry::parse(document)?;
    let mut lineage = None;
    for change in changes {
        match change? {
            Change::PutLineage(own) => lineage = Some(own),
            change => found::add(db, change, source)?,
        }
    }
    Ok((!header.more, lineage))
}

fn problems(
    read: &ReadDocuments,
    history: &History,
    position: &CatalogPosition,
    backend_coverage: &BackendCoverage,
) -> Vec<String> {
    let set_aside = &position.state.set_aside;
    let mut problems = Vec::new();
    if let Some(seq) = first_unread(read, history, position, backend_coverage) {
        problems.push(format!(
            "entry {seq} of a history that is set aside cannot be read. Configure and bring back \
             every backend that the store has had, and try again; `strew gc --release-quarantine` \
             gives that history up for good"
        ));
    }
    if !set_aside.unheard.is_empty() {
        problems.push(format!(
            "there may be more at {}. Bring that back and try again; `strew gc \
             --release-quarantine` gives it up for good",
            quoted(&set_aside.unheard)
        ));
    }
    problems
}

/// For each foreign author whose last entries a crash has cut off, the first of those. They were
/// never acknowledged, and are not missed.
fn cuts(
    read: &ReadDocuments,
    history: &History,
    position: &CatalogPosition,
    backend_coverage: &BackendCoverage,
) -> BTreeMap<Author, i64> {
    let by_author = position.foreign_by_author(history);
    let cut_of = |(author, ids): (Author, Vec<PackId>)| {
        let is_known = |seq| read.has(author, seq) || !position.is_foreign_entry(author, seq);
        let cut = history.cut(&ids, backend_coverage.needed(), is_known)?;
        let is_for_good = position
            .lineage
            .is_cut_off(PackId::entry(cut.seq, author, 0, 0))
            || !backend_coverage.could_complete(cut.lacking);
        is_for_good.then_some((author, cut.seq))
    };
    by_author.into_iter().filter_map(cut_of).collect()
}

/// The first entry that a set-aside history must have had, and that was not read.
fn first_unread(
    read: &ReadDocuments,
    history: &History,
    position: &CatalogPosition,
    backend_coverage: &BackendCoverage,
) -> Option<i64> {
    let head = position.state.head;
    let cuts = cuts(read, history, position, backend_coverage);
    let listed: Vec<_> = history
        .ids()
        .filter(|id| position.is_foreign(*id))
        .collect();
    let seen = position
        .state
        .set_aside
        .seen
        .iter()
        .map(|((author, _), seq)| (*author, *seq));
    let mut ranges = BTreeMap::new();
    for (author, seq) in listed
        .iter()
        .map(|id| (id.author(), id.seq))
        .chain(seen)
        .filter(|(author, _)| *author != Author::default())
    {
        let (first, last) = ranges.entry(author).or_insert((seq, seq));
        *first = seq.min(*first);
        *last = seq.max(*last);
    }
    let last_listed = |author: Author| {
        let own = listed.iter().filter(|id| id.author() == author);
        own.map(|id| id.seq).max().unwrap_or(0)
    };
    let unread_of = |(author, (first, last)): (Author, (i64, i64))| {
        let is_known = |seq| {
            read.has(author, seq)
                || position.lineage.follows(head, author, seq)
                || (cuts.get(&author).is_some_and(|cut| seq >= *cut) && seq <= last_listed(author))
        };
        let before = Some(cuts.get(&author).map_or(first, |cut| first.min(*cut)) - 1)
            .filter(|seq| *seq > head && !read.has_by_anyone(*seq));
        before.or((first..=last).find(|seq| !is_known(*seq)))
    };
    let in_gaps = position
        .lineage
        .open_gaps(head)
        .into_iter()
        .filter_map(|gap| (gap.first..=gap.last).find(|seq| !read.has_by_anyone(*seq)));
    ranges
        .into_iter()
        .filter_map(unread_of)
        .chain(in_gaps)
        .min()
}
