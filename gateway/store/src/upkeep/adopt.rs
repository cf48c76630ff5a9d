//! Makes backends that have no marker this store's.

use std::{sync::Arc, time::Duration};

use tokio::{sync::oneshot, time::timeout};

use super::{Upkeep, compare, lease::Lease};
use crate::{
    Error, Result,
    backend::{Backend, Health, Marker},
    catalog::packs,
    pack::ShareSet,
};

/// How long adopting spares may delay the opening of a store, or a reload.
const PATIENCE: Duration = Duration::from_secs(10);

/// Writes markers at backends that are new or were emptied. A rebalance does this first, since the
/// store may be unable to open without those backends.
pub(super) async fn unmarked_backends(upkeep: &Upkeep, lease: &mut Lease<'_>) -> Result<()> {
    let pool = upkeep.pool();
    pool.probe().await;
    // If no pack at all is readable, the likely cause is disks that are not mounted, and their
    // empty mount points must not be marked.
    let totals = upkeep.catalog.read(packs::totals).await?;
    if !totals.is_empty()
        && totals.iter().all(|total| {
            pool.spare_shares(&total.layout, ShareSet::NONE)
                .is_ok_and(|spare| spare < 0)
        })
    {
        lease.report_down("it cannot be read");
        return Err(Error::Unavailable(lease.report.problems.join("; ")));
    }
    for backend in pool.active.iter().filter(|backend| !backend.is_up()) {
        if backend.read_marker().await != Ok(Marker::Absent) {
            continue;
        }
        let name = backend.name();
        if let Some(mount) = unmounted_disk(upkeep, backend).await? {
            lease.report.problem(format!(
                "`{name}` lay on a disk at {mount}, where none is mounted now. Mount it or its \
                 successor there, or give the backend another `url`"
            ));
            continue;
        }
        if let Err(problem) = mark(upkeep, backend).await {
            lease.report.problem(problem);
        }
    }
    Ok(())
}

/// The mount point that a folder used to lie under, if nothing is mounted there now.
async fn unmounted_disk(upkeep: &Upkeep, backend: &Backend) -> Result<Option<String>> {
    let recorded = upkeep
        .catalog
        .state()
        .await?
        .backend(backend.name())
        .mount
        .take();
    let Some(((old_path, old_mount), (path, mount))) =
        recorded.zip(compare::mount_of(upkeep, backend).await?)
    else {
        return Ok(None);
    };
    Ok((old_path == path && mount.len() < old_mount.len()).then_some(old_mount))
}

/// Writes markers at the backends that were added to a pool with spares, so that new packs can use
/// them. What fails is left to the next repair, or to a rebalance.
pub(crate) async fn new_spares(upkeep: &Arc<Upkeep>) {
    let pool = upkeep.pool();
    let is_unmarked = |backend: &Arc<Backend>| matches!(backend.health(), Health::Unmarked(_));
    if !pool.has_spares() || !pool.active.iter().any(is_unmarked) {
        return;
    }
    // On a task of its own, because a write that is cut off can leave a marker damaged.
    let (done, finished) = oneshot::channel();
    let shared = upkeep.clone();
    upkeep.env.spawn(async move {
        for backend in pool.active.iter().filter(|it| is_unmarked(it)) {
            if is_new(&shared, backend).await == Ok(true) {
                match mark(&shared, backend).await {
                    Ok(()) => tracing::info!(backend = backend.name(), "the backend was adopted"),
                    Err(problem) => tracing::warn!(problem, "a backend could not be adopted"),
                }
            }
        }
        let _ = done.send(());
    });
    let _ = timeout(PATIENCE, finished).await;
}

/// Whether the store has never used a backend, and may begin to. One that it has used, or a folder
/// that is not there, may be a disk that is not mounted. And a process with another pool would not
/// find the shares.
async fn is_new(upkeep: &Upkeep, backend: &Backend) -> Result<bool> {
    upkeep.journal.fence.may_write()?;
    let name = backend.name();
    let totals = upkeep.catalog.read(packs::totals).await?;
    let others = upkeep.presence.others().await?;
    let folder = backend.options.folder.as_ref();
    Ok(upkeep.catalog.state().await?.backend(name).marker.is_none()
        && totals.iter().all(|it| it.layout.index_of(name).is_none())
        && others.iter().all(|other| other.pool == upkeep.pool().id)
        && backend.read_marker().await == Ok(Marker::Absent)
        && folder.is_none_or(|folder| folder.is_dir()))
}

/// Writes the marker of a backend that has none, unless it holds another store's shares.
async fn mark(upkeep: &Upkeep, backend: &Backend) -> Result<(), String> {
    let name = backend.name();
    let marked = match backend.holds_ours().await {
        Ok(None | Some(true)) => backend.write_marker(upkeep.env.random()).await,
        Ok(Some(false)) => return Err(format!("`{name}` holds shares of another store")),
        Err(fault) => Err(fault),
    };
    marked.map_err(|fault| format!("`{name}`: {fault}"))
}
