//! Deletes what crashes and failed writes left at the backends, and measures what else lies there.
//!
//! A share that the catalog does not know may be about to enter it. So the sweep first raises the catalog's floor,
//! below which no commit enters a share any more, and then looks again.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, future::join_all, stream};

use super::{
    Lease, PARALLEL,
    lease::Record,
    survey::{Stray, Survey, sort_out},
};
use crate::{
    Error, Job, Result,
    backend::Backend,
    catalog::{State, Usage},
    engine::Engine,
    journal::snapshot,
    keys::Keys,
    pack::{Kind, PackId},
    presence,
};

/// A half-written file that was touched this lately is still being written.
const HALF_WRITTEN_AGE: Duration = Duration::from_secs(60);

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    let (backends, mut surveys) = (engine.pool().up(), Vec::new());
    for (backend, survey) in backends.iter().zip(join_all(backends.iter().map(|it| Survey::of(engine, it))).await) {
        surveys.extend(lease.report.tolerate(survey)?.map(|survey| (backend.clone(), survey)));
    }
    let state = engine.catalog.state().await?;
    let mut strays = surveys.iter().flat_map(|(_, survey)| &survey.strays);
    let state = if strays.any(|it| it.id.kind == Kind::Data && it.id.seq >= state.floor) {
        raise_floor(engine).await?
    } else {
        state
    };
    let is_garbage =
        |id: PackId| if id.kind == Kind::Data { id.seq < state.floor } else { snapshot::replaces(state.trimmed, id) };

    for (backend, Survey { strays, foreign, .. }) in surveys {
        let strays = still_unknown(engine, &backend, strays).await?;
        let (garbage, young): (Vec<_>, Vec<_>) = strays.into_iter().partition(|stray| is_garbage(stray.id));
        let mut leftover = bytes(young.iter().filter(|stray| stray.id.kind != Kind::Data));
        if !garbage.is_empty() {
            engine.barrier().await?;
        }
        let backend = &backend;
        let delete = |stray: Stray| async move { (delete(engine, backend, stray.id).await, stray.size) };
        let mut deletions = stream::iter(garbage).map(delete).buffer_unordered(PARALLEL).boxed();
        while let Some((deleted, size)) = deletions.next().await {
            match lease.report.tolerate(deleted)? {
                Some(()) => lease.report.count_deleted(size),
                None => leftover = leftover.saturating_add(size),
            }
            lease.step(0).await?;
        }
        if let Some(root) = backend.options.folder.clone() {
            let keys = engine.keys.clone();
            let deleted = engine.env.blocking(move || delete_half_written(&keys, &root)).await?;
            deleted.into_iter().for_each(|size| lease.report.count_deleted(size));
        }
        record_usage(engine, backend, foreign, leftover).await?;
    }
    Ok(())
}

impl crate::Report {
    fn count_deleted(&mut self, bytes: u64) {
        self.packs_deleted += 1;
        self.bytes_deleted = self.bytes_deleted.saturating_add(bytes);
    }
}

fn bytes<'a>(strays: impl Iterator<Item = &'a Stray>) -> u64 {
    strays.fold(0, |sum, stray| sum.saturating_add(stray.size))
}

async fn raise_floor(engine: &Engine) -> Result<State> {
    let horizon = presence::horizon(engine, engine.mark().await?).await?;
    let stalled = engine.env.others_stalled();
    let raise = engine.catalog.write(true, move |tx| {
        // A rebalance names all the shares that it moves by the entry at which it began.
        if stalled || !Record::load(tx.db, Job::Rebalance)?.is_running(tx.db, tx.now)? {
            tx.state.floor = tx.state.floor.max(horizon);
        }
        Ok(tx.state.clone())
    });
    raise.await
}

async fn still_unknown(engine: &Engine, backend: &Backend, strays: Vec<Stray>) -> Result<Vec<Stray>> {
    let mut unknown = Vec::new();
    for page in strays.chunks(1000).map(<[_]>::to_vec) {
        let name = backend.name().to_owned();
        unknown.extend(engine.read(move |db| sort_out(db, &name, page)).await?.1);
    }
    Ok(unknown)
}

pub(super) async fn delete(engine: &Engine, backend: &Arc<Backend>, share: PackId) -> Result<()> {
    let failed = |fault| Error::Unavailable(format!("a share cannot be deleted at `{}`: {fault}", backend.name()));
    backend.delete(&share.path(&engine.keys)).await.map_err(failed)
}

/// A folder is written through files named `NAME#NUMBER`, which its listing hides. Returns the sizes of those deleted.
fn delete_half_written(keys: &Keys, root: &Path) -> Vec<u64> {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let folders = entries(root.join(Kind::Data.folder())).chain(Kind::ALL.map(|kind| root.join(kind.folder())));
    let delete = |file: PathBuf| {
        let (name, number) = file.strip_prefix(root).ok()?.to_str()?.rsplit_once('#')?;
        PackId::from_path(keys, &name.into()).filter(|_| number.parse::<u64>().is_ok())?;
        let about = file.symlink_metadata().ok()?;
        (about.modified().ok()?.elapsed().ok()? > HALF_WRITTEN_AGE)
            .then(|| fs::remove_file(&file).ok().map(|()| about.len()))?
    };
    folders.flat_map(entries).filter_map(delete).collect()
}

/// Finds out what a backend holds beside the catalog's packs and those on their way into it.
pub(super) async fn measure(engine: &Engine, backend: &Arc<Backend>) -> Result<()> {
    let Survey { strays, foreign, .. } = Survey::of(engine, backend).await?;
    let horizon = presence::horizon(engine, engine.catalog.state().await?.head).await?;
    let strays = still_unknown(engine, backend, strays).await?;
    let leftover = bytes(strays.iter().filter(|stray| stray.id.kind != Kind::Data || stray.id.seq < horizon));
    record_usage(engine, backend, foreign, leftover).await
}

async fn record_usage(engine: &Engine, backend: &Backend, foreign: u64, leftover: u64) -> Result<()> {
    // Sizes are a backend's word, and are added up later.
    let (name, [foreign, leftover]) = (backend.name().to_owned(), [foreign, leftover].map(|bytes| bytes.min(1 << 60)));
    let period = crate::environment::millis(engine.upkeep.usage_period);
    let record = engine.catalog.write(false, move |tx| {
        let margin = tx.state.usage.get(&name).map_or(0, |before| {
            let periods = (tx.now - before.measured).max(1) as f64 / period.max(1) as f64;
            (foreign.saturating_sub(before.foreign) as f64 / periods.max(1.0)) as u64
        });
        tx.state.usage.insert(name, Usage { foreign, margin, leftover, measured: tx.now });
        Ok(())
    });
    record.await
}
