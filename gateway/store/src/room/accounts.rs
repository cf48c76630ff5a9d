//! The used and free bytes of each backend.
//!
//! The catalog counts the bytes of each share that Strew writes. Listings, made off the write path,
//! add what others have stored at a backend.

use std::{os::unix::fs::MetadataExt, path::PathBuf, sync::Arc};

use crate::{
    BackendOptions, Result,
    backend::Backend,
    catalog::{Db, State, packs},
    host,
    pool::Pool,
};

/// The largest reserve: room that is kept free on a backend, so that deleting and compacting still
/// work when writes are refused.
const MAX_RESERVE: u64 = 256 << 20;
/// The size that a backend without a limit is taken to have. It is the largest figure of an account,
/// so that sums over all backends cannot overflow.
const UNLIMITED: i64 = 1 << 55;

/// The used and free bytes of one backend.
#[derive(Clone, Copy, Default)]
pub(crate) struct Account {
    pub(crate) used: u64,
    /// What the backend's quota or disk has left, whichever is less; `None` if it has neither.
    pub(crate) free: Option<i64>,
    /// The part of `used` that is the shares of the catalog's packs.
    pub(crate) shares: i64,
    /// The part of `used` that the next sweep deletes.
    pub(crate) garbage: i64,
    /// The part of `free` that clients' writes must leave: the reserve, room for the next snapshot,
    /// and what others are expected to write before the next listing.
    pub(crate) kept: i64,
}

impl Account {
    /// The bytes that clients' writes may take. Negative if the backend is overfull.
    pub(crate) fn room(&self) -> i64 {
        self.room_with_reserve() - self.kept
    }

    /// The bytes that upkeep may take.
    pub(crate) fn room_with_reserve(&self) -> i64 {
        self.free.unwrap_or(UNLIMITED - signed(self.used))
    }

    /// Counts `bytes` more of shares, or fewer if `bytes` is negative.
    pub(crate) fn add_shares(&mut self, bytes: i64) {
        self.shares += bytes;
        self.used = self.used.saturating_add_signed(bytes);
        self.free = self.free.map(|free| free - bytes);
    }

    /// The account after the next sweep.
    pub(crate) fn swept(self) -> Self {
        Self {
            used: self.used.saturating_add_signed(-self.garbage),
            free: self.free.map(|free| free + self.garbage),
            garbage: 0,
            ..self
        }
    }

    /// The room that the backend would have without any of Strew's shares.
    pub(crate) fn size(&self) -> i64 {
        (self.room() + self.shares + self.garbage).min(UNLIMITED)
    }
}

fn signed(bytes: u64) -> i64 {
    bytes.min(UNLIMITED as u64) as i64
}

/// The bytes that clients' writes must leave free on a backend. In a pool with spares, upkeep can
/// draw on more reserves than one pack needs, so each is smaller.
fn reserve(backend: &BackendOptions, has_spares: bool) -> u64 {
    let part = if has_spares { 32 } else { 16 };
    backend
        .quota
        .map_or(MAX_RESERVE / 4, |quota| (quota / part).min(MAX_RESERVE))
}

/// The smallest reserve among the backends that get shares.
pub(crate) fn smallest_reserve(pool: &Pool) -> u64 {
    let of_backend = |backend: &Arc<Backend>| reserve(&backend.options, pool.has_spares());
    pool.active.iter().map(of_backend).min().unwrap_or(0)
}

/// The account of each of `backends`, in order.
pub(crate) fn accounts(
    db: &mut Db,
    state: &State,
    pool: &Pool,
    backends: &[Arc<Backend>],
) -> Result<Vec<Account>> {
    // Asking a folder that hangs for its free space would block, and such a folder is down.
    let folder = |backend: &Backend| backend.options.folder.clone().filter(|_| backend.is_up());
    measure(db, state, pool, backends, folder)
}

/// The account of each active backend, with new folders measured although they have no marker yet.
pub(crate) fn accounts_when_adopted(
    db: &mut Db,
    state: &State,
    pool: &Pool,
) -> Result<Vec<Account>> {
    let folder = |backend: &Backend| {
        let answers = backend.monitor.answers();
        answers.then(|| folder_or_ancestor(&backend.options))?
    };
    measure(db, state, pool, &pool.active, folder)
}

fn measure(
    db: &mut Db,
    state: &State,
    pool: &Pool,
    backends: &[Arc<Backend>],
    folder: fn(&Backend) -> Option<PathBuf>,
) -> Result<Vec<Account>> {
    let totals = packs::totals(db)?;
    let folders = backends.iter().map(|backend| folder(backend));
    let mut accounts = Vec::new();
    for (backend, on_disk) in backends.iter().zip(disk_room(folders)) {
        let usage = state.usage.get(backend.name()).copied().unwrap_or_default();
        let record = state.backends.get(backend.name());
        // Dead shares at a backend that is down are deleted when it returns. Until then they are
        // not counted, so that they do not block writes to the other backends.
        let shares = totals
            .iter()
            .filter(|total| total.layout.index_of(backend.name()).is_some())
            .filter(|total| total.packs > 0 || backend.is_up())
            .map(|total| total.bytes as u64)
            .fold(0, u64::saturating_add);
        let ballast = record.map_or(0, |record| record.ballast);
        let used = [usage.foreign, usage.leftover, ballast]
            .into_iter()
            .fold(shares, u64::saturating_add);
        let quarantined = record.map_or(0, |record| record.quarantined);
        // The journal can be trimmed only while there is room for one more snapshot.
        let kept = [state.next_snapshot_bytes(), usage.margin]
            .into_iter()
            .fold(
                reserve(&backend.options, pool.has_spares()),
                u64::saturating_add,
            );
        accounts.push(Account {
            used,
            free: free(&backend.options, used, on_disk),
            shares: signed(shares),
            garbage: signed(usage.leftover.saturating_sub(quarantined)),
            kept: signed(kept),
        });
    }
    Ok(accounts)
}

/// The accounts that these backends would have in a new store.
pub(super) fn of_unused(backends: &[&BackendOptions], has_spares: bool) -> Vec<Account> {
    let on_disks = disk_room(backends.iter().copied().map(folder_or_ancestor));
    let account = |(backend, on_disk): (&&BackendOptions, _)| Account {
        free: free(backend, 0, on_disk),
        kept: signed(reserve(backend, has_spares)),
        ..Account::default()
    };
    backends.iter().zip(on_disks).map(account).collect()
}

/// The backend's folder or, if that is yet to be made, the nearest one above it.
fn folder_or_ancestor(backend: &BackendOptions) -> Option<PathBuf> {
    host::nearest_existing(backend.folder.as_ref()?)
}

fn free(backend: &BackendOptions, used: u64, on_disk: Option<u64>) -> Option<i64> {
    let by_quota = backend.quota.map(|quota| signed(quota) - signed(used));
    by_quota.into_iter().chain(on_disk.map(signed)).min()
}

/// What each folder may take of its file system's free space, which the folders on it split evenly.
/// `None` for a backend that is no folder, or whose file system reports no size.
fn disk_room(folders: impl Iterator<Item = Option<PathBuf>>) -> Vec<Option<u64>> {
    let device_and_free = |folder: Option<PathBuf>| {
        let folder = folder?;
        Some((folder.metadata().ok()?.dev(), host::free_bytes(&folder)?))
    };
    let disks: Vec<_> = folders.map(device_and_free).collect();
    let part = |(device, free): (u64, u64)| {
        let folders = disks.iter().flatten().filter(|disk| disk.0 == device);
        free / folders.count() as u64
    };
    disks.iter().map(|disk| disk.map(part)).collect()
}
