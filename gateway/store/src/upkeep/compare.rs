//! Notices a backend that has gone back in time: a restored copy, or another disk at the same place.
//!
//! The catalog remembers each backend's marker and the newest document that it took. If either differs, the backend is
//! unverified: its shares count for nothing until a listing has shown which are there.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;

use crate::{
    Error, Result,
    backend::{Backend, Fault},
    engine::Engine,
    host,
};

const TICK: Duration = Duration::from_millis(500);

/// Compares the backends that are up, and writes nothing.
pub(crate) async fn look(engine: &Engine) {
    let look = async |backend: &Arc<Backend>| {
        if let Ok(is_behind) = is_behind(engine, backend).await {
            backend.set_behind(is_behind);
            // A process that may write then records it.
            is_behind.then(|| backend.set_returned(true));
        }
    };
    join_all(engine.pool().up().iter().map(look)).await;
}

/// Compares the backends that are up, and notes the result in the catalog.
pub(crate) async fn record_all(engine: &Engine) {
    join_all(engine.pool().up().iter().map(|backend| record(engine, backend))).await;
}

/// Compares each backend that comes up.
pub(crate) async fn keep_comparing(engine: Arc<Engine>) {
    loop {
        tokio::time::sleep(TICK).await;
        for backend in engine.pool().up() {
            if backend.set_returned(false) && record(&engine, &backend).await.is_err() {
                backend.set_returned(true);
                tokio::time::sleep(20 * TICK).await;
            }
        }
    }
}

async fn is_behind(engine: &Engine, backend: &Arc<Backend>) -> Result<bool> {
    let remembered = async || Ok::<_, Error>(engine.catalog.state().await?.backend(backend.name()).clone());
    let record = remembered().await?;
    if record.marker.is_some_and(|salt| Some(salt) != backend.marker_salt()) {
        return Ok(true);
    }
    let Some(newest) = record.newest else { return Ok(false) };
    match backend.size(&newest.path(&engine.keys)).await {
        Ok(_) => Ok(false),
        // Unless the journal was trimmed meanwhile.
        Err(Fault::Absent) => Ok(!crate::journal::snapshot::replaces(engine.catalog.state().await?.trimmed, newest)),
        Err(fault) => Err(Error::Unavailable(format!("`{}`: {fault}", backend.name()))),
    }
}

async fn record(engine: &Engine, backend: &Arc<Backend>) -> Result<()> {
    let salt = backend.marker_salt();
    let is_behind = is_behind(engine, backend).await?;
    if is_behind {
        tracing::warn!(backend = backend.name(), "the backend is not as it was left, so its shares will be checked");
    }
    let mount = mount_of(engine, backend).await?;
    let name = backend.name().to_owned();
    let write = engine.catalog.write(false, move |tx| {
        let record = tx.state.backend(&name);
        record.marker = salt;
        record.mount = mount;
        if is_behind {
            record.newest = None;
            record.unverified = Some(tx.env.random_id());
            let without = |(needed, holders): &(usize, Vec<String>)| {
                (*needed, holders.iter().filter(|it| **it != name).cloned().collect())
            };
            tx.state.inherited = tx.state.inherited.iter().map(without).collect();
        }
        Ok(())
    });
    write.await.map(|()| backend.set_behind(false))
}

/// For a folder: its path, and the mount point that it lies under now.
pub(super) async fn mount_of(engine: &Engine, backend: &Backend) -> Result<Option<(String, String)>> {
    let Some(folder) = backend.options.folder.clone() else { return Ok(None) };
    engine
        .env
        .blocking(move || Some((folder.display().to_string(), host::mount_point(&folder)?.display().to_string())))
        .await
}
