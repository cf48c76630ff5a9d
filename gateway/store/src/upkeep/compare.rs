//! Notices a backend that has gone back in time: a restored copy, or another disk at the same place.
//!
//! The catalog remembers each backend's marker and the newest document that it took. If either differs, the backend is
//! unverified: its shares count for nothing until a listing has shown which are there.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;

use super::Upkeep;
use crate::{
    Error, Result,
    backend::{Backend, Fault},
    host,
    journal::snapshot,
};

const TICK: Duration = Duration::from_millis(500);

/// Compares the backends that are up, and writes nothing.
pub(crate) async fn look(upkeep: &Upkeep) {
    let look = async |backend: &Arc<Backend>| {
        if let Ok(is_behind) = is_behind(upkeep, backend).await {
            backend.monitor.set_behind(is_behind);
            // A process that may write then records it.
            is_behind.then(|| backend.monitor.set_returned(true));
        }
    };
    join_all(upkeep.pool().up().iter().map(look)).await;
}

/// Compares the backends that are up, and notes the result in the catalog.
pub(crate) async fn record_all(upkeep: &Upkeep) {
    join_all(upkeep.pool().up().iter().map(|backend| record(upkeep, backend))).await;
}

/// Compares each backend that comes up.
pub(crate) async fn keep_comparing(upkeep: Arc<Upkeep>) {
    loop {
        tokio::time::sleep(TICK).await;
        for backend in upkeep.pool().up() {
            if backend.monitor.set_returned(false) && record(&upkeep, &backend).await.is_err() {
                backend.monitor.set_returned(true);
                tokio::time::sleep(20 * TICK).await;
            }
        }
    }
}

async fn is_behind(upkeep: &Upkeep, backend: &Arc<Backend>) -> Result<bool> {
    let remembered = async || Ok::<_, Error>(upkeep.catalog.state().await?.backend(backend.name()).clone());
    let record = remembered().await?;
    if record.marker.is_some_and(|salt| Some(salt) != backend.monitor.marker_salt()) {
        return Ok(true);
    }
    let Some(newest) = record.newest else { return Ok(false) };
    match backend.size(newest).await {
        Ok(_) => Ok(false),
        // Unless the journal was trimmed meanwhile.
        Err(Fault::Absent) => Ok(!snapshot::replaces(upkeep.catalog.state().await?.trimmed, newest)),
        Err(fault) => Err(Error::Unavailable(format!("`{}`: {fault}", backend.name()))),
    }
}

async fn record(upkeep: &Upkeep, backend: &Arc<Backend>) -> Result<()> {
    let salt = backend.monitor.marker_salt();
    let is_behind = is_behind(upkeep, backend).await?;
    if is_behind {
        tracing::warn!(backend = backend.name(), "the backend is not as it was left, so its shares will be checked");
    }
    let mount = mount_of(upkeep, backend).await?;
    let name = backend.name().to_owned();
    let write = upkeep.catalog.write(false, move |tx| {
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
    write.await.map(|()| backend.monitor.set_behind(false))
}

/// For a folder: its path, and the mount point that it lies under now.
pub(super) async fn mount_of(upkeep: &Upkeep, backend: &Backend) -> Result<Option<(String, String)>> {
    let Some(folder) = backend.options.folder.clone() else { return Ok(None) };
    upkeep
        .env
        .blocking(move || Some((folder.display().to_string(), host::mount_point(&folder)?.display().to_string())))
        .await
}
