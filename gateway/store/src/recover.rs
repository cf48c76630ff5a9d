//! Rebuilds a catalog from the backends, in earnest or as a rehearsal.
//!
//! A recovery reads before it writes. Only when the journal has proved readable does it claim the backends, which
//! stops any gateway that still serves them. What it cannot read, or cannot rule out, is set aside.

use std::{sync::Arc, time::Duration};

use futures::{TryStreamExt, future::join_all};
use serde::Serialize;

use crate::{
    Error, LostObject, Options, Result, Store,
    backend::{Backend, Marker, Pool, StoreId},
    catalog::{Scratch, State, args},
    engine::Engine,
    journal::{
        self, Attendance, History, Replay, Role, Start,
        aside::{Foreign, Review},
        quoted,
    },
    keys::Keys,
    open::blank,
    pack::{Author, PackId},
    upkeep,
};

/// How many objects a rehearsal reads, and how much of each at most.
const SAMPLE_OBJECTS: i64 = 20;
const SAMPLE_BYTES: u64 = 4 << 20;

/// What [`Store::recover`] rebuilt, or what [`Store::rehearse`] found that it would.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Recovery {
    /// Buckets in the new catalog.
    pub buckets: u64,
    /// Versions in it, delete markers aside.
    pub objects: u64,
    /// Their bytes.
    pub logical_bytes: u64,
    /// The last journal entry applied.
    pub journal_entry: u64,
    /// Whether that is certain to be the newest entry, with no gap before it.
    pub proven: bool,
    /// The store's backends that did not answer, or that the configuration lacks.
    pub missing_backends: Vec<String>,
    /// Where the catalog that was replaced is kept.
    pub replaced_catalog: Option<String>,
    /// How many objects a rehearsal has read.
    pub sampled: u64,
    /// Objects that were found unreadable, up to 10,000.
    pub lost: Vec<LostObject>,
    /// What the operator should know: a gap that was accepted, entries that may be missing, a stale configuration.
    pub warnings: Vec<String>,
}

struct Attempt<'a> {
    engine: &'a Arc<Engine>,
    accept_gap: bool,
    /// Whether to claim the backends.
    in_earnest: bool,
    progress: &'a (dyn Fn(u64, u64) + Sync),
}

impl Store {
    /// Builds a catalog from any k backends, and keeps the one that it replaces. A gateway that serves them stops.
    /// A gap in the journal is an error unless it is accepted. `progress` is told steps done and steps in all.
    pub async fn recover(options: Options, accept_gap: bool, progress: impl Fn(u64, u64) + Sync) -> Result<Recovery> {
        let store = Self::assemble(&options, find_store(&options).await?, None, Role::Gateway)?;
        let recovery =
            Box::pin(Attempt { engine: &store.engine, accept_gap, in_earnest: true, progress: &progress }.run()).await;
        store.close().await;
        recovery
    }

    /// Does what [`Store::recover`] would in a temporary catalog, and reads a sample of the objects. It writes nothing
    /// at the backends, and leaves any catalog and any gateway alone.
    pub async fn rehearse(options: Options, accept_gap: bool, progress: impl Fn(u64, u64) + Sync) -> Result<Recovery> {
        let scratch = Scratch::new(&options.environment, Some(&options.data_dir)).await?;
        let options = Options { data_dir: scratch.folder().into(), catalog_url: None, ..options };
        let store = Self::assemble(&options, find_store(&options).await?, None, Role::Command)?;
        let rehearse = async {
            let mut recovery =
                Attempt { engine: &store.engine, accept_gap, in_earnest: false, progress: &progress }.run().await?;
            store.read_sample(&mut recovery).await.map(|()| recovery)
        };
        let recovery = Box::pin(rehearse).await;
        store.close().await;
        recovery
    }

    /// Reads objects from all over the store.
    async fn read_sample(&self, recovery: &mut Recovery) -> Result<()> {
        let count = self.engine.read(|db| db.number("SELECT COUNT(*) FROM versions WHERE state = 1", &[])).await?;
        let wanted = count.min(SAMPLE_OBJECTS);
        for offset in (0..wanted).map(|index| index * count / wanted) {
            let sql = "SELECT name, key FROM versions JOIN buckets ON id = bucket WHERE state = 1 ORDER BY bucket, key LIMIT 1 OFFSET $1";
            let Some(row) = self.engine.read(move |db| db.row(sql, args![offset])).await? else { break };
            let bucket = self.bucket(&row.text(0)?).await?;
            let object = self.object(&bucket, &row.text(1)?, None).await?;
            let read = self.read(&object, 0..object.size.min(SAMPLE_BYTES))?.try_for_each(async |_| Ok(())).await;
            recovery.sampled += 1;
            let lost = LostObject { bucket: bucket.name, key: object.key.clone(), version: object.version.to_string() };
            if read.is_err() && !recovery.lost.contains(&lost) {
                recovery.lost.push(lost);
            }
        }
        Ok(())
    }
}

impl Attempt<'_> {
    async fn run(&self) -> Result<Recovery> {
        let engine = self.engine;
        engine.pool().probe().await;
        let history = History::list(engine).await;
        let attendance = Attendance::by_roster(engine, &history).await;
        if !self.accept_gap {
            attendance.check_configured()?;
        }
        history.check_heard(attendance.needed().min(engine.pool().code.k()))?;
        if history.len() == 0 && !self.accept_gap {
            let message = "the backends hold no journal. Check that the configuration has every backend of the store. \
                           Failing that, `strew recover --accept-gap` starts it empty, and sets aside what turns up later";
            return Err(Error::Damaged(message.into()));
        }

        let moved = engine.catalog.prepare().await?;
        let old = match engine.catalog.find().await {
            Ok(Some(state)) if state.store != engine.pool().store => {
                return Err(Error::Setup(
                    "the catalog here is another store's; move it away, or name another place".into(),
                ));
            }
            Err(error @ Error::Setup(_)) => return Err(error),
            old => old.ok().flatten(),
        };
        let kept = engine.catalog.keep_copy().await?.or(moved);
        let mut recovery = match self.rebuild(history, old).await {
            Ok(recovery) => recovery,
            Err(error) => {
                if let Some(copy) = kept {
                    engine.catalog.discard_copy(copy).await;
                }
                return Err(error);
            }
        };
        recovery.replaced_catalog = kept.map(|kept| kept.to_string());
        recovery.buckets = engine.catalog.read(|db| db.number("SELECT COUNT(*) FROM buckets", &[])).await? as u64;

        engine.fence.open_for_reading();
        match upkeep::check_recovered(engine, self.progress).await {
            Ok(report) => {
                recovery.lost = report.lost;
                recovery.warnings.extend(report.problems);
            }
            Err(error) => recovery.warnings.push(format!("the shares were not checked: {error}")),
        }
        Ok(recovery)
    }

    /// Replaces the catalog, whose state was `old`, in one transaction.
    async fn rebuild(&self, mut history: History, old: Option<State>) -> Result<Recovery> {
        let engine = self.engine;
        let mut replay =
            Replay::begin(engine, &engine.catalog, Start::Blank(Box::new(blank(engine))), self.progress).await?;
        let (mut foreign, mut attendance) = self.follow(&mut replay, &mut history, old.as_ref()).await?;
        let mut claim = Ok(PackId::default());
        if self.in_earnest {
            let generations = history.ids().map(|id| id.generation).chain(old.as_ref().map(|old| old.claim.generation));
            claim = journal::take_over(engine, generations.max().unwrap_or(0)).await?;
            // What a gateway acknowledged until it saw the claim.
            history.list_again(engine).await;
            (foreign, attendance) = self.follow(&mut replay, &mut history, old.as_ref()).await?;
        }

        let mut warnings = Vec::new();
        let unreached = |replay: &Replay| last_unreached(old.as_ref(), &replay.position.state);
        if let Some(last) = foreign.newer(&replay.position).or(unreached(&replay).map(|(_, seq)| seq)) {
            let first = (replay.position.state.head + 1).min(last);
            warnings.push(format!(
                "the journal has a gap from entry {first} on. The changes that it held are lost until they can be read \
                 again: they are set aside, and `strew salvage` then brings their objects back"
            ));
            replay.advance(&history, true).await?;
            foreign = Foreign::find(&history, &replay.position, attendance.needed());
        }
        let may_complete = foreign.last_stubs(&replay.position).any(|(_, lacking)| attendance.could_complete(lacking));
        if may_complete || attendance.may_hide_an_entry() {
            warnings.push(format!(
                "the newest changes may be missing: that cannot be told without {}. If you can, bring those backends back \
                 before you write anything; otherwise what turns up there is set aside, for `strew salvage`",
                quoted(&attendance.absent)
            ));
        }
        let proven = warnings.is_empty() && history.len() > 0;
        warnings.extend(attendance.staleness());
        warnings.extend(history.unheard().map(|(name, cause)| format!("backend `{name}` is down: {cause}")));
        if let Err(error) = &claim {
            warnings.push(format!(
                "the backends could not be claimed, so a gateway that serves them goes on, and this catalog will catch up \
                 when it is served (`strew recover --dry-run` is the way to rehearse): {error}"
            ));
        }

        let mut review = Review::of(&history, &replay.position, &attendance, true);
        unreached(&replay).into_iter().for_each(|(author, seq)| review.expect(author, seq));
        let passed_over = foreign.newest().max(unreached(&replay).unwrap_or_default());
        let pool = engine.pool();
        let chunk_size = engine.chunk_size as u32;
        let finish = replay.finish(move |tx| {
            tx.state.claim = claim.unwrap_or_default();
            tx.state.passed_over = passed_over;
            // The entry that began the store lies in the gap.
            if tx.state.chunk_size == 0 {
                tx.state.chunk_size = chunk_size;
                tx.state.created = tx.now;
                tx.state.unrecorded = true;
            }
            pool.backends
                .iter()
                .for_each(|backend| tx.state.backend(backend.name()).unverified = Some(tx.env.random_id()));
            review.apply(tx)
        });
        let state = finish.await?;
        engine.catalog.adopt(&state);
        if proven && !state.set_aside.seen.is_empty() {
            warnings.push("another history of this store is set aside: `strew salvage` lists its objects".into());
        }
        Ok(Recovery {
            objects: state.objects as u64,
            logical_bytes: state.logical_bytes as u64,
            journal_entry: (state.head as u64).saturating_sub(1),
            proven,
            missing_backends: attendance.absent,
            warnings,
            ..Recovery::default()
        })
    }

    /// Follows the journal up to its first gap, and fails if there is one that was not accepted.
    async fn follow(
        &self,
        replay: &mut Replay<'_>,
        history: &mut History,
        old: Option<&State>,
    ) -> Result<(Foreign, Attendance)> {
        let needed = Attendance::by_roster(self.engine, history).await.needed();
        let foreign = replay.follow(history, needed).await?;
        let attendance = Attendance::by_roster(self.engine, history).await;
        match foreign.newer(&replay.position).or(last_unreached(old, &replay.position.state).map(|(_, seq)| seq)) {
            Some(last) if !self.accept_gap => Err(replay.gap(last, &attendance.absent)),
            _ => Ok((foreign, attendance)),
        }
    }
}

/// The newest entry that the `old` catalog knows to be at the backends, if a replay has not `reached` it.
fn last_unreached(old: Option<&State>, reached: &State) -> Option<(Author, i64)> {
    let is_ahead = |old: &&State| old.flushed > reached.head && old.newest_author() >= reached.newest_author();
    old.filter(is_ahead).map(|old| (old.newest_author(), old.flushed))
}

/// The store that most markers name.
async fn find_store(options: &Options) -> Result<StoreId> {
    let pool = Pool::new(&options.pool, &options.environment, &Keys::new(&options.master_key), StoreId::default())?;
    let read = async |backend: &Arc<Backend>| {
        let marker = tokio::time::timeout(Duration::from_secs(10), backend.read_marker()).await;
        marker.map_or(Err("it does not answer".into()), |marker| marker.map_err(|fault| fault.to_string()))
    };
    let mut stores = Vec::new();
    let mut causes = Vec::new();
    for (backend, marker) in pool.backends.iter().zip(join_all(pool.backends.iter().map(read)).await) {
        let cause = match marker {
            Ok(Marker::Of { store, .. }) => {
                stores.push(store);
                continue;
            }
            Ok(Marker::Absent) => "it has no marker".into(),
            Ok(Marker::Unreadable) => "its marker was written under another master key, or is damaged".into(),
            Err(cause) => cause,
        };
        causes.push(format!("`{}`: {cause}", backend.name()));
    }
    let most = stores.iter().max_by_key(|store| stores.iter().filter(|other| other == store).count());
    most.copied().ok_or_else(|| Error::Setup(format!("no store was found; {}", causes.join("; "))))
}
