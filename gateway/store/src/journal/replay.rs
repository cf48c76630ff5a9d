//! Brings a catalog up to the end of the journal, in one transaction: a failure leaves it as it was.

use std::{cmp::Reverse, pin::pin};

use bytes::Bytes;
use futures::{StreamExt, stream};

use super::{
    History,
    entry::{self, Header},
    history::diverged,
};
use crate::{
    Error, Job, Result,
    catalog::{Change, Session, State, Tx, packs},
    engine::Engine,
    keys::sha256,
    pack::{Kind, PackId, document},
    upkeep,
};

/// Entries fetched ahead.
const PREFETCH: usize = 32;

struct Replay<'a> {
    engine: &'a Engine,
    history: &'a History,
    session: Session,
    state: State,
    accept_gap: bool,
    progress: &'a (dyn Fn(u64, u64) + Sync),
    done: u64,
    warnings: Vec<String>,
}

/// Applies whatever the journal has beyond this catalog.
pub(super) async fn catch_up(engine: &Engine) -> Result<()> {
    let history = History::list(engine).await?;
    let state = engine.catalog.state().await?;
    history.check_lineage(&state)?;
    if [Kind::Journal, Kind::Snapshot].iter().all(|&kind| history.ahead_of(&state, kind).next().is_none()) {
        return Ok(());
    }
    tracing::warn!(entry = state.head, "the catalog is older than the journal, and is catching up");
    let mut replay = Replay::new(engine, &history, engine.catalog.rebuild().await?, false, &|_, _| {}).await?;
    // Unlike a recovery, this can wait: the backends that are down may hold the rest of an acknowledged entry.
    if !replay.run().await? && !history.unheard.is_empty() {
        return Err(Error::Unavailable(format!(
            "the catalog is older than the journal, whose last entry cannot be read without {}. \
             `strew recover` goes on without it",
            history.unheard.join("; ")
        )));
    }
    replay.finish().await?.iter().for_each(|warning| tracing::warn!(warning));
    Ok(())
}

/// Replaces the catalog with one that starts as `blank` and has all of `history`. Returns warnings.
pub(crate) async fn rebuild(
    engine: &Engine,
    history: &History,
    blank: State,
    accept_gap: bool,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Vec<String>> {
    let mut session = engine.catalog.rebuild().await?;
    session.with(move |db| blank.install(db)).await?;
    let mut replay = Replay::new(engine, history, session, accept_gap, progress).await?;
    replay.warnings.extend(history.unheard.iter().map(|cause| format!("not read: {cause}")));
    replay.run().await?;
    replay.finish().await
}

impl<'a> Replay<'a> {
    async fn new(
        engine: &'a Engine,
        history: &'a History,
        mut session: Session,
        accept_gap: bool,
        progress: &'a (dyn Fn(u64, u64) + Sync),
    ) -> Result<Self> {
        let state = session.with(|db| State::load(db, true)).await?;
        Ok(Self { engine, history, session, state, accept_gap, progress, done: 0, warnings: Vec::new() })
    }

    /// Returns whether the last entry could be read too.
    async fn run(&mut self) -> Result<bool> {
        let mut snapshots: Vec<_> = self.history.ahead_of(&self.state, Kind::Snapshot).map(|(id, _)| *id).collect();
        snapshots.sort_by_key(|id| Reverse((id.generation, id.seq)));
        for first in snapshots.into_iter().filter(|id| id.part == 0) {
            self.session.with(|db| db.script("SAVEPOINT snapshot")).await?;
            if self.restore(first).await? {
                break;
            }
            // One that was cut off by a crash; the entries that it would have replaced are still there.
            self.session.with(|db| db.script("ROLLBACK TO snapshot")).await?;
        }
        self.state = self.session.with(|db| State::load(db, false)).await?;
        self.entries().await
    }

    /// Documents in the order given, each `None` if it cannot be read.
    fn fetch(&self, ids: Vec<PackId>, ahead: usize) -> stream::BoxStream<'a, Result<Option<Bytes>>> {
        let (engine, history) = (self.engine, self.history);
        let read = move |id| async move {
            document::read(engine, id, history.packs.get(&id).map_or(&[], |holders| holders)).await
        };
        stream::iter(ids).map(read).buffered(ahead).boxed()
    }

    fn tick(&mut self) {
        self.done += 1;
        (self.progress)(self.done, self.history.packs.len() as u64);
    }

    async fn restore(&mut self, first: PackId) -> Result<bool> {
        let State { store, key_check, claim, unsettled, .. } = self.state;
        let incarnation = self.engine.env.random_id();
        let blank = State { store, key_check, claim, unsettled, incarnation, ..State::default() };
        self.session.with(move |db| blank.install(db)).await?;
        let ids = (0..).map(|part| PackId { part, number: first.number + i64::from(part), ..first });
        let mut parts = pin!(self.fetch(ids.take_while(|id| self.history.packs.contains_key(id)).collect(), 2));
        while let Some(Some(part)) = parts.next().await.transpose()? {
            let step = self.session.step(move |tx| {
                let header = apply(tx, &part)?;
                if !header.more {
                    (tx.state.head, tx.state.author, tx.state.link) = (header.seq, header.generation, header.link);
                }
                Ok(header.more)
            });
            if !step.await? {
                return Ok(true);
            }
            self.tick();
        }
        Ok(false)
    }

    async fn entries(&mut self) -> Result<bool> {
        let history = self.history;
        // Where two catalogs wrote the same number, the later claim's entry counts.
        let mut ids: Vec<_> = history.ahead_of(&self.state, Kind::Journal).map(|(id, _)| *id).collect();
        ids.sort_by_key(|id| (id.seq, Reverse(id.generation)));
        let mut entries = pin!(stream::iter(ids.clone()).zip(self.fetch(ids, PREFETCH)));
        let mut last = None;
        while let Some((id, entry)) = entries.next().await {
            self.tick();
            if id.seq <= self.state.head || id.generation < self.state.author {
                continue;
            }
            let Some(entry) = entry? else { continue };
            if id.seq > self.state.head + 1 {
                self.gap(id.seq - 1)?;
            } else if entry::parse_header(&entry)?.0.link != self.state.link && !self.accept_gap {
                return Err(if self.done == 1 { diverged() } else { gap_error(id.seq - 1, id.seq - 1) });
            }
            last = Some((id, entry.clone()));
            let step = self.session.step(move |tx| {
                tx.state.head = id.seq - 1;
                apply(tx, &entry)?;
                (tx.state.head, tx.state.author, tx.state.link) = (id.seq, id.generation, sha256(&entry));
                Ok(tx.state.clone())
            });
            self.state = step.await?;
        }
        // A crash may have cut the last one off at k shares. All that is acknowledged from now on rests on it.
        if let Some((id, entry)) = last
            && history.packs[&id].len() < self.engine.pool().active.iter().filter(|it| it.is_up()).count()
        {
            let _ =
                document::write(self.engine, PackId { number: self.engine.env.random_id(), ..id }, entry, false).await;
        }
        self.tail().await
    }

    /// Judges what is listed beyond the last entry that could be read.
    async fn tail(&mut self) -> Result<bool> {
        let ahead = |kind| self.history.ahead_of(&self.state, kind);
        let unread: Vec<_> = ahead(Kind::Journal).chain(ahead(Kind::Snapshot)).collect();
        let Some(last) = unread.iter().map(|(id, _)| id.seq).max() else { return Ok(true) };
        let k = self.engine.pool().code.k();
        if last > self.state.head + 1
            || unread.iter().any(|(id, holders)| id.kind == Kind::Snapshot || holders.len() >= k)
        {
            self.gap(last)?;
            self.session
                .step(move |tx| {
                    tx.state.head = last;
                    Ok(())
                })
                .await?;
            return Ok(true);
        }
        self.warnings.push(match self.history.unheard.is_empty() {
            true => format!("journal entry {last} was cut off before it was acknowledged, and is left out"),
            false => format!(
                "journal entry {last} has too few shares here and is left out: either a crash cut it off before it \
                 was acknowledged, or the backends that were not read hold the rest of it"
            ),
        });
        Ok(false)
    }

    fn gap(&mut self, last: i64) -> Result<()> {
        let first = self.state.head + 1;
        if !self.accept_gap {
            return Err(gap_error(first, last));
        }
        self.warnings.push(format!("journal entries {first} to {last} are lost, and with them what they changed"));
        Ok(())
    }

    async fn finish(mut self) -> Result<Vec<String>> {
        let (process, chunk_size) = (self.engine.process, self.engine.chunk_size as u32);
        let finish = self.session.step(move |tx| {
            // The catalog that declared these dead has deleted their shares; if not, they are swept as leftovers.
            while let dead = packs::dead_page(tx.db, 0)?
                && !dead.is_empty()
            {
                dead.iter().try_for_each(|record| packs::forget(tx.db, record.pack.number()))?;
            }
            // An entry of this catalog's own can be unsent only if nothing followed it.
            if tx.db.number("SELECT COALESCE(MAX(seq), 0) FROM outbox", &[])? < tx.state.head {
                tx.db.run("DELETE FROM outbox", &[])?;
                tx.state.flushed = tx.state.head;
            }
            tx.state.snapshot_due = true;
            // The journal does not say which shares were found missing or were rebuilt.
            upkeep::request(tx.db, Job::QuickScrub)?;
            // An entry under the new claim shuts out whatever older ones left beyond this point.
            tx.record(match tx.state.chunk_size {
                0 => Change::Init { store: tx.state.store, chunk_size, created: tx.now },
                _ => Change::Mark,
            })?;
            entry::append(tx, process)?;
            Ok(tx.state.clone())
        });
        let state = finish.await?;
        self.session.commit().await?;
        self.engine.catalog.adopt(&state);
        Ok(self.warnings)
    }
}

fn apply(tx: &mut Tx, document: &[u8]) -> Result<Header> {
    let (header, changes) = entry::parse(document)?;
    tx.now = header.time;
    changes.into_iter().try_for_each(|change| tx.replay(change))?;
    Ok(header)
}

fn gap_error(first: i64, last: i64) -> Error {
    Error::Damaged(format!(
        "the journal has a gap: entries {first} to {last} cannot be read. Bring back every backend that you can and \
         try again; `strew recover --accept-gap` gives up what they changed and keeps the rest"
    ))
}
