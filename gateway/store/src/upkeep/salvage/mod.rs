//! Brings back the objects of histories that were set aside. No data moves: their packs are entered where they lie.
//!
//! `gather` reads the journal's documents, and `supply` finds shares for the content. Salvage repeats no deletion, and
//! can be run again at any point. A history stops being set aside only when all of it was read and all came back.

mod gather;
mod supply;

use std::{collections::HashMap, sync::Arc};

use futures::future::try_join_all;
use serde::Serialize;

use self::supply::Supplier;
use super::Lease;
use crate::{
    Bucket, Job, LostObject, Result, Store,
    catalog::{
        Scratch, Session, buckets,
        found::{self, Version},
        versions,
    },
    engine::Engine,
    journal::{
        self, Attendance,
        aside::{self, Position},
        quoted,
    },
    objects::restore,
};

/// The most objects in each list of a report.
const MOST_LISTED: usize = 10_000;

/// What [`Store::salvage`] brought back, or would.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Salvage {
    /// How many objects.
    pub count: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The first 10,000 of them.
    pub objects: Vec<SalvagedObject>,
    /// Chunks that objects in the catalog lacked, and that were found.
    pub healed_chunks: u64,
    /// Objects whose content was not found, up to 10,000.
    pub lost: Vec<LostObject>,
    /// What could not be read, and what to do about it.
    pub problems: Vec<String>,
    /// What is worth knowing and needs nothing done now.
    pub notes: Vec<String>,
}

impl Salvage {
    /// Whether all that was set aside could be read.
    pub fn is_clean(&self) -> bool {
        self.lost.is_empty() && self.problems.is_empty()
    }
}

/// One object of a history that was set aside.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SalvagedObject {
    /// The bucket that it goes to.
    pub bucket: String,
    /// The key that it was written to.
    pub key: String,
    /// The key that it gets: its own, or one beside it if something was written there since.
    pub restored_as: String,
    /// Its length in bytes.
    pub size: u64,
}

impl Store {
    /// Lists the objects of the histories that are set aside and, with `apply`, brings them back.
    /// `progress` is told steps done and steps in all.
    pub async fn salvage(&self, apply: bool, progress: impl Fn(u64, u64) + Send + Sync) -> Result<Salvage> {
        let engine = &self.engine;
        let salvage = async {
            // Keeps gc from content that is entered and not yet referred to.
            let mut lease = Lease::wait_for(engine, Job::Gc, &progress).await?;
            Box::pin(run(engine, &mut lease, apply)).await
        };
        engine.env.unless_halted(salvage).await
    }
}

async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>, apply: bool) -> Result<Salvage> {
    journal::establish(engine, false).await?;
    engine.catalog.audit().await?;
    let history = aside::review(engine).await?;
    let position = engine.read(Position::load).await?;
    let mut report = Salvage::default();
    if position.state.set_aside.is_empty() {
        return Ok(report);
    }
    let attendance = Attendance::as_configured(&engine.pool(), &history);
    let scratch = Scratch::new(&engine.env, engine.catalog.folder()).await?;
    let mut found = scratch.catalog.rebuild().await?;
    report.problems = gather::gather(engine, lease, &mut found, &history, &position, &attendance).await?;

    let buckets = restore_buckets(engine, &mut found, apply, &mut report).await?;
    let mut supplier = Supplier::new(engine, found, apply).await;
    let mut last = None;
    while let page = supplier.found.with(move |db| found::versions(db, last.as_ref())).await?
        && !page.is_empty()
    {
        last = page.last().cloned();
        restore_page(engine, &mut supplier, &buckets, page, &mut report).await?;
        lease.step(0).await?;
    }
    while let locks = supplier.found.with(found::take_locks).await?
        && apply
        && !locks.is_empty()
    {
        engine
            .commit(move |tx| locks.iter().try_for_each(|(bucket, info)| restore::restore_lock(tx, *bucket, info)))
            .await?;
    }
    heal(engine, lease, &mut supplier, &mut report).await?;
    report.lost.truncate(MOST_LISTED);

    let mut absent = attendance.absent;
    absent.extend(supplier.unlisted);
    absent.sort_unstable();
    absent.dedup();
    if !absent.is_empty() {
        report.notes.push(format!("the history stays set aside until this has run with {} up", quoted(&absent)));
    } else if apply && report.is_clean() {
        aside::settle(engine, &history, &position).await?;
    }
    Ok(report)
}

/// Returns, by the id of each bucket that was found, the bucket that takes its objects.
async fn restore_buckets(
    engine: &Engine,
    found: &mut Session,
    apply: bool,
    report: &mut Salvage,
) -> Result<HashMap<i64, Bucket>> {
    let mut buckets = HashMap::new();
    for (bucket, is_changed) in found.with(found::buckets).await? {
        let id = bucket.id;
        let wanted = bucket.clone();
        let (mut target, is_new) = engine.read(move |db| restore::bucket_for(db, &wanted)).await?;
        if apply && (is_new || is_changed) {
            let disabled;
            (target, disabled) = engine.commit(move |tx| restore::restore_bucket(tx, &bucket)).await?;
            let note = |rule| {
                format!(
                    "the lifecycle rule {rule:?} of `{}` was disabled, since the other history lacks it",
                    target.name
                )
            };
            report.notes.extend(disabled.into_iter().map(note));
        }
        buckets.insert(id, target);
    }
    Ok(buckets)
}

/// Supplies what the catalog's own objects lack: what a gap took, and what another history has moved.
async fn heal(engine: &Engine, lease: &mut Lease<'_>, supplier: &mut Supplier<'_>, report: &mut Salvage) -> Result<()> {
    if !supplier.may_lack_content().await? {
        return Ok(());
    }
    let before = supplier.chunks_found;
    let mut after = None;
    while let page = engine.read(move |db| versions::page(db, after)).await?
        && let Some(last) = page.last()
    {
        after = Some(last.place());
        for versions::Record { bucket, info, body } in page {
            let lost = LostObject { bucket: String::new(), key: info.key.clone(), version: info.version.to_string() };
            // The other history may have deleted it, content and all.
            if !supplier.supply(&body.content).await?
                && !supplier.found.with(move |db| found::is_deleted(db, bucket, &info)).await?
            {
                let name =
                    engine.read(move |db| buckets::by_id(db, bucket)).await?.map_or("?".into(), |bucket| bucket.name);
                report.lost.push(LostObject { bucket: name, ..lost });
            }
        }
        supplier.flush().await?;
        lease.step(0).await?;
    }
    report.healed_chunks = supplier.chunks_found - before;
    Ok(())
}

/// The commits are queued in order and awaited together, so that they share journal entries.
async fn restore_page(
    engine: &Arc<Engine>,
    supplier: &mut Supplier<'_>,
    buckets: &HashMap<i64, Bucket>,
    page: Vec<Version>,
    report: &mut Salvage,
) -> Result<()> {
    let mut ready = Vec::new();
    for version in page {
        let info = version.info.clone();
        let lost = |bucket: &str| LostObject {
            bucket: bucket.into(),
            key: info.key.clone(),
            version: info.version.to_string(),
        };
        // Its bucket was created in a part of the journal that could not be read.
        let Some(bucket) = buckets.get(&version.bucket) else {
            report.lost.push(lost("?"));
            continue;
        };
        let id = bucket.id;
        let wanted = info.clone();
        let Some(restored_as) = engine.read(move |db| restore::key_for(db, id, &wanted)).await? else { continue };
        match supplier.supply(&version.body.content).await? {
            true => ready.push((
                id,
                version,
                SalvagedObject { bucket: bucket.name.clone(), key: info.key, restored_as, size: info.size },
            )),
            false => report.lost.push(lost(&bucket.name)),
        }
    }
    supplier.flush().await?;
    let restore = |(bucket, version, object): (i64, Version, SalvagedObject)| {
        let commit = supplier.apply.then(|| engine.commit(move |tx| restore::restore_version(tx, bucket, version)));
        async move {
            let Some(commit) = commit else { return Ok(Some(object)) };
            commit.await.map(|key| key.map(|restored_as| SalvagedObject { restored_as, ..object }))
        }
    };
    let restorations: Vec<_> = ready.into_iter().map(restore).collect();
    for object in try_join_all(restorations).await?.into_iter().flatten() {
        report.count += 1;
        report.bytes = report.bytes.saturating_add(object.size);
        report.objects.extend((report.objects.len() < MOST_LISTED).then_some(object));
    }
    Ok(())
}
