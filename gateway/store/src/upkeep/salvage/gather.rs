//! Reads every document of the journal that can be read, of whichever history, and tells which could not be.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use bytes::Bytes;
use futures::StreamExt;

use crate::{
    Result,
    catalog::{Change, Db, Lineage, Session, found},
    error::quoted,
    journal::{Attendance, History, aside::CatalogPosition, entry},
    name::{Author, Kind, PackId},
    upkeep::lease::Lease,
};

/// What has been read.
#[derive(Default)]
struct Coverage {
    entries: BTreeSet<(i64, Author)>,
    /// The last entry and the lineage of each foreign snapshot that was read whole.
    snapshots: Vec<(i64, Lineage)>,
}

impl Coverage {
    fn has_in_snapshot(&self, author: Author, seq: i64) -> bool {
        self.snapshots.iter().any(|(head, lineage)| lineage.follows(*head, author, seq))
    }

    fn has(&self, author: Author, seq: i64) -> bool {
        self.entries.contains(&(seq, author)) || self.has_in_snapshot(author, seq)
    }

    fn has_by_anyone(&self, seq: i64) -> bool {
        let next = self.entries.range((seq, Author::default())..).next();
        next.is_some_and(|(found, _)| *found == seq) || self.snapshots.iter().any(|(head, _)| seq <= *head)
    }
}

/// Fills the tables of `found`, and returns what is missing from them.
pub(super) async fn gather(
    lease: &mut Lease<'_>,
    found: &mut Session,
    history: &History,
    position: &CatalogPosition,
    attendance: &Attendance,
) -> Result<Vec<String>> {
    found.with(found::create).await?;
    lease.expect(history.len() as u64);
    let mut coverage = Coverage::default();
    // What a later snapshot covers may have been deleted since, so it supplies content alone.
    let has_objects =
        |coverage: &Coverage, id: PackId| position.is_foreign(id) && !coverage.has_in_snapshot(id.author(), id.seq);

    let mut snapshots: Vec<_> = history.ids().filter(|id| id.kind == Kind::Snapshot && id.is_first_part()).collect();
    snapshots.sort_by_key(|id| Reverse(id.seq));
    for first in snapshots {
        let is_set_aside = has_objects(&coverage, first);
        let mut lineage = Lineage::of_format_1(first.generation);
        let mut parts = history.fetch(history.parts(first));
        while let Some((id, mut shares)) = parts.next().await {
            let Some(document) = history.open(id, &mut shares).await? else { break };
            let (is_last, own) = found.with(move |db| add(db, &document.content, is_set_aside)).await?;
            lineage = own.unwrap_or(lineage);
            if is_last && is_set_aside {
                coverage.snapshots.push((first.seq, lineage.clone()));
            }
            lease.step(0).await?;
        }
    }

    let mut entries = history.fetch(history.ids().filter(|id| id.kind == Kind::Journal).collect());
    while let Some((id, mut shares)) = entries.next().await {
        if !coverage.entries.contains(&(id.seq, id.author()))
            && let Some(document) = history.open(id, &mut shares).await?
        {
            let is_set_aside = has_objects(&coverage, id);
            found.with(move |db| add(db, &document.content, is_set_aside)).await?;
            coverage.entries.insert((id.seq, id.author()));
        }
        lease.step(0).await?;
    }
    Ok(problems(&coverage, history, position, attendance))
}

/// Returns whether it is the last part of its document, and the lineage that it holds.
fn add(db: &mut Db, document: &Bytes, is_set_aside: bool) -> Result<(bool, Option<Lineage>)> {
    let (header, changes) = entry::parse(document)?;
    let mut lineage = None;
    for change in changes {
        match change? {
            Change::PutLineage(own) => lineage = Some(own),
            change => found::add(db, change, is_set_aside)?,
        }
    }
    Ok((!header.more, lineage))
}

fn problems(
    coverage: &Coverage,
    history: &History,
    position: &CatalogPosition,
    attendance: &Attendance,
) -> Vec<String> {
    let set_aside = &position.state.set_aside;
    let mut problems = Vec::new();
    if let Some(seq) = first_unread(coverage, history, position, attendance) {
        problems.push(format!(
            "entry {seq} of a history that is set aside cannot be read. Configure and bring back every backend that the \
             store has had, and try again; `strew gc --release-quarantine` gives that history up for good"
        ));
    }
    if !set_aside.unheard.is_empty() {
        problems.push(format!(
            "there may be more at {}. Bring that back and try again; `strew gc --release-quarantine` gives it up for good",
            quoted(&set_aside.unheard)
        ));
    }
    problems
}

/// The first entry that a set-aside history must have had, and that was not read.
fn first_unread(
    coverage: &Coverage,
    history: &History,
    position: &CatalogPosition,
    attendance: &Attendance,
) -> Option<i64> {
    let head = position.state.head;
    let listed: Vec<_> = history.ids().filter(|id| position.is_foreign(*id)).collect();
    let seen = position.state.set_aside.seen.iter().map(|((author, _), seq)| (*author, *seq));
    let mut ranges = BTreeMap::new();
    for (author, seq) in
        listed.iter().map(|id| (id.author(), id.seq)).chain(seen).filter(|(author, _)| *author != Author::default())
    {
        let (first, last) = ranges.entry(author).or_insert((seq, seq));
        *first = seq.min(*first);
        *last = seq.max(*last);
    }
    // A crash can cut an author's last entry off, so that it was never acknowledged.
    let is_cut_off = |author: Author, seq: i64| {
        let is_hopeless = |id: &PackId| {
            position.lineage.is_cut_off(*id) || !attendance.could_complete(history.lacking(*id, attendance.needed()))
        };
        let tries: Vec<_> = listed.iter().filter(|id| (id.author(), id.seq) == (author, seq)).collect();
        !tries.is_empty() && tries.iter().all(|id| id.kind == Kind::Journal && is_hopeless(id))
    };
    let unread_of = |(author, (first, last)): (Author, (i64, i64))| {
        let is_known = |seq| {
            coverage.has(author, seq)
                || position.lineage.follows(head, author, seq)
                || (seq == last && is_cut_off(author, seq))
        };
        let before = Some(first - 1).filter(|seq| *seq > head && !coverage.has_by_anyone(*seq));
        before.or((first..=last).find(|seq| !is_known(*seq)))
    };
    let in_gaps = position
        .lineage
        .open_gaps(head)
        .into_iter()
        .filter_map(|gap| (gap.first..=gap.last).find(|seq| !coverage.has_by_anyone(*seq)));
    ranges.into_iter().filter_map(unread_of).chain(in_gaps).min()
}
