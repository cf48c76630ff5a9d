//! Notices a backend that has gone back in time: a restored copy, or another disk at the same
//! place.
//!
//! The catalog remembers each backend's marker and the newest share stored there. If the
//! marker differs or the share is gone, the backend is unverified: its shares count for nothing
//! until a listing has shown which of them are there.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;

use super::Upkeep;
use crate::{
    Error, Result,
    backend::{Backend, Fault},
    catalog::packs::{self, PackRow},
    host,
    journal::snapshot,
    name::{Kind, PackId},
};

const TICK: Duration = Duration::from_millis(500);

/// Checks whether any backend that is up has gone back in time. The result is kept in memory only.
pub(crate) async fn check_all(upkeep: &Upkeep) {
    let check = async |backend: &Arc<Backend>| {
        if let Ok(is_behind) = is_behind(upkeep, backend).await {
            backend.monitor.set_behind(is_behind);
            // Flagging the backend as returned makes `keep_comparing`, if it runs, record the
            // result in the catalog.
            if is_behind {
                backend.monitor.set_returned(true);
            }
        }
    };
    join_all(upkeep.pool().up().iter().map(check)).await;
}

/// Checks whether any backend that is up has gone back in time, and records the results in the
/// catalog.
pub(crate) async fn record_all(upkeep: &Upkeep) {
    join_all(
        upkeep
            .pool()
            .up()
            .iter()
            .map(|backend| record(upkeep, backend)),
    )
    .await;
}

/// The task that checks each backend when it comes back up.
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
    let record = upkeep
        .catalog
        .state()
        .await?
        .backend(backend.name())
        .clone();
    if record
        .marker
        .is_some_and(|salt| Some(salt) != backend.monitor.marker_salt())
    {
        return Ok(true);
    }
    let Some(newest) = record.newest else {
        return Ok(false);
    };
    match backend.size(newest).await {
        Ok(_) => Ok(false),
        Err(Fault::Absent) => is_counted_on(upkeep, backend, newest).await,
        Err(fault) => Err(Error::Unavailable(format!("`{}`: {fault}", backend.name()))),
    }
}

/// Whether the catalog still expects a share at a backend. A document is rightly gone once the
/// journal is trimmed, and a share of data once it has moved or died.
async fn is_counted_on(upkeep: &Upkeep, backend: &Backend, share: PackId) -> Result<bool> {
    if share.kind != Kind::Data {
        let trimmed = upkeep.catalog.state().await?.trimmed;
        return Ok(!snapshot::replaces(trimmed, share));
    }
    let row = upkeep.catalog.read(move |db| packs::one(db, share.number));
    Ok(row.await?.is_some_and(|PackRow { pack, dead, .. }| {
        let index = pack.layout.index_of(backend.name());
        !dead && index.is_some_and(|it| pack.share_id(it) == share && !pack.missing.contains(it))
    }))
}

async fn record(upkeep: &Upkeep, backend: &Arc<Backend>) -> Result<()> {
    let salt = backend.monitor.marker_salt();
    let is_behind = is_behind(upkeep, backend).await?;
    if is_behind {
        tracing::warn!(
            backend = backend.name(),
            "the backend is not as it was left, so its shares will be checked"
        );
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
                (
                    *needed,
                    holders
                        .iter()
                        .filter(|holder| **holder != name)
                        .cloned()
                        .collect(),
                )
            };
            tx.state.inherited = tx.state.inherited.iter().map(without).collect();
        }
        Ok(())
    });
    write.await?;
    backend.monitor.set_behind(false);
    Ok(())
}

/// For a folder: its path, and the mount point that it lies under now.
pub(super) async fn mount_of(
    upkeep: &Upkeep,
    backend: &Backend,
) -> Result<Option<(String, String)>> {
    let Some(folder) = backend.options.folder.clone() else {
        return Ok(None);
    };
    upkeep
        .env
        .blocking(move || {
            Some((
                folder.display().to_string(),
                host::mount_point(&folder)?.display().to_string(),
            ))
        })
        .await
}
