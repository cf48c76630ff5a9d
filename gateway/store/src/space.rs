//! Admits a write only if every backend has room for its share.
//!
//! The catalog counts the bytes of each share that Strew writes. Listings, made off the write path,
//! add what others have stored at a backend. Each process draws an *allowance* from the room that
//! is left, records it in the catalog, and then admits writes against it without a query. So
//! several gateways together stay within a quota.

use std::{
    os::unix::fs::MetadataExt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst},
    },
};

use futures::future::join_all;

use crate::{
    Environment, Error, Millis, Result,
    backend::{Backend, Need},
    catalog::{Catalog, Db, State, Tx, packs, processes},
    pool::{CurrentPool, Pool},
};

/// The most allowance that a process draws beyond what the current write needs.
const MAX_EXTRA_DRAW: i64 = 256 << 20;
/// The largest reserve: room that is kept free on a backend, so that deleting and compacting still
/// work when writes are refused.
const MAX_RESERVE: u64 = 256 << 20;

/// This process's allowance, and the admission of writes against it.
pub(crate) struct Space {
    env: Environment,
    catalog: Arc<Catalog>,
    pool: CurrentPool,
    /// The id of this process, whose row in the catalog records the allowance.
    process: i64,
    /// Allowance that no write has taken, in bytes at each backend.
    spare: Arc<AtomicI64>,
    /// Held while allowance is drawn from the catalog.
    drawing: tokio::sync::Mutex<()>,
    /// Set when a write is refused for lack of room. The scheduler then runs gc early.
    pub(crate) refused: AtomicBool,
    /// How many runs of gc this process has under way.
    collecting: AtomicUsize,
}

/// A guard for a run of gc. While it lives, commits may use the ballast that is kept for gc.
pub(crate) struct Collecting<'a>(&'a Space);

impl Drop for Collecting<'_> {
    fn drop(&mut self) {
        self.0.collecting.fetch_sub(1, SeqCst);
    }
}

/// Allowance that one write has taken, in bytes at each backend. Dropping the reservation returns
/// the unspent part.
pub(crate) struct Reservation {
    spare: Arc<AtomicI64>,
    bytes: i64,
}

impl Space {
    pub(crate) fn new(
        env: &Environment,
        catalog: &Arc<Catalog>,
        pool: &CurrentPool,
        process: i64,
    ) -> Self {
        Self {
            env: env.clone(),
            catalog: catalog.clone(),
            pool: pool.clone(),
            process,
            spare: Arc::default(),
            drawing: tokio::sync::Mutex::default(),
            refused: AtomicBool::new(false),
            collecting: AtomicUsize::new(0),
        }
    }

    pub(crate) fn empty_reservation(&self) -> Reservation {
        Reservation {
            spare: self.spare.clone(),
            bytes: 0,
        }
    }

    /// Lets commits use gc's ballast until the guard is dropped.
    pub(crate) fn collecting(&self) -> Collecting<'_> {
        self.collecting.fetch_add(1, SeqCst);
        Collecting(self)
    }

    /// Which ballast a journal entry may use now: all of it while gc runs, otherwise only the
    /// clients' part.
    pub(crate) fn need(&self) -> Need {
        if self.collecting.load(SeqCst) > 0 {
            Need::Upkeep
        } else {
            Need::Client
        }
    }

    /// Takes all the allowance that no write has reserved, and returns its bytes.
    pub(crate) fn take_spare(&self) -> i64 {
        self.spare.swap(0, SeqCst)
    }

    fn try_take(&self, bytes: i64) -> Option<Reservation> {
        self.spare
            .fetch_update(SeqCst, SeqCst, |spare| {
                (spare >= bytes).then_some(spare - bytes)
            })
            .ok()?;
        Some(Reservation {
            spare: self.spare.clone(),
            bytes,
        })
    }
}

impl Reservation {
    /// Whether the reservation is enough for `content` bytes of content.
    pub(crate) fn covers(&self, pool: &Pool, content: u64) -> bool {
        self.bytes >= share_bytes(pool, content)
    }

    /// Moves the room that `content` bytes need to `other`, or all the room if there is less.
    pub(crate) fn give(&mut self, other: &mut Self, pool: &Pool, content: u64) {
        let bytes = share_bytes(pool, content).min(self.bytes);
        self.bytes -= bytes;
        other.bytes += bytes;
    }

    pub(crate) fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Deducts a share of `bytes` from the reservation and from the process's allowance. Call it in
    /// the transaction that adds the pack, from which on the catalog counts the share itself.
    pub(crate) fn spend(&mut self, tx: &mut Tx, process: i64, bytes: u32) -> Result<()> {
        self.bytes -= i64::from(bytes);
        processes::add_allowance(tx.db, process, -i64::from(bytes))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.spare.fetch_add(self.bytes, SeqCst);
    }
}

/// The estimated bytes at each backend for `content` bytes: a k-th of them, after adding 4% for
/// tags and padding.
fn share_bytes(pool: &Pool, content: u64) -> i64 {
    ((content + content / 25) / pool.code.k() as u64) as i64
}

/// The bytes that clients' writes must leave free on `backend`.
pub(crate) fn reserve(backend: &Backend) -> u64 {
    backend
        .options
        .quota
        .map_or(MAX_RESERVE / 4, |quota| (quota / 16).min(MAX_RESERVE))
}

/// The used and free bytes of one backend.
pub(crate) struct Account {
    pub(crate) used: u64,
    /// What the backend's quota or disk has left, whichever is less; `None` if it has neither.
    pub(crate) free: Option<i64>,
    /// What others are expected to write before the next listing; see `Usage::margin`.
    margin: u64,
}

/// The local disk under a folder backend.
#[derive(Clone, Copy)]
struct Disk {
    device: u64,
    free: u64,
}

/// `None` for a backend that is no folder, or whose file system reports no size.
fn disk_of(backend: &Backend) -> Option<Disk> {
    let folder = backend.options.folder.as_ref()?;
    // `statvfs` could block on a folder that hangs, and such a folder is down or soon will be.
    if !backend.is_up() {
        return None;
    }
    let space = rustix::fs::statvfs(folder)
        .ok()
        .filter(|space| space.f_blocks > 0)?;
    let device = folder.metadata().ok()?.dev();
    let free = space.f_bavail.saturating_mul(space.f_frsize);
    Some(Disk { device, free })
}

/// The account of each of `backends`, in order. Folders on one disk split its free space evenly.
pub(crate) fn accounts(
    db: &mut Db,
    state: &State,
    backends: &[Arc<Backend>],
) -> Result<Vec<Account>> {
    let totals = packs::totals(db)?;
    let disks: Vec<_> = backends.iter().map(|backend| disk_of(backend)).collect();
    let signed = |bytes: u64| bytes.min(1 << 62) as i64;
    let folders_on = |device| {
        disks
            .iter()
            .flatten()
            .filter(|disk| disk.device == device)
            .count() as u64
    };
    let mut accounts = Vec::new();
    for (backend, disk) in backends.iter().zip(&disks) {
        let usage = state.usage.get(backend.name()).copied().unwrap_or_default();
        let own = totals
            .iter()
            .filter(|total| total.layout.index_of(backend.name()).is_some());
        // Dead shares at a backend that is down are deleted when it returns. Until then they are
        // not counted, so that they do not block writes to the other backends.
        let own = own.filter(|total| total.packs > 0 || backend.is_up());
        let ballast = state
            .backends
            .get(backend.name())
            .map_or(0, |record| record.ballast);
        let used = own
            .map(|total| total.bytes as u64)
            .chain([usage.foreign, usage.leftover, ballast])
            .fold(0, u64::saturating_add);
        let by_quota = backend
            .options
            .quota
            .map(|quota| signed(quota) - signed(used));
        let by_disk = disk.map(|disk| signed(disk.free / folders_on(disk.device)));
        let free = by_quota.into_iter().chain(by_disk).min();
        accounts.push(Account {
            used,
            free,
            margin: usage.margin,
        });
    }
    Ok(accounts)
}

/// The free bytes and the name of the backend with the least room; `None` if no backend has a
/// limit.
///
/// The allowances of the processes alive at `now` count as used; with `None`, allowances are
/// ignored. With `keep_reserve`, the room that clients' writes must leave free counts as used too.
pub(crate) fn least_room(
    db: &mut Db,
    state: &State,
    backends: &[Arc<Backend>],
    keep_reserve: bool,
    now: Option<Millis>,
) -> Result<Option<(i64, String)>> {
    let allowed = processes::total_allowance(db, now.unwrap_or(Millis::MAX))?;
    let room = |(account, backend): (Account, &Arc<Backend>)| {
        // The journal can be trimmed only while there is room for one more snapshot.
        let kept = if keep_reserve {
            reserve(backend) + state.next_snapshot_bytes() + account.margin
        } else {
            0
        };
        Some((
            account.free? - allowed - kept as i64,
            backend.name().to_owned(),
        ))
    };
    Ok(accounts(db, state, backends)?
        .into_iter()
        .zip(backends)
        .filter_map(room)
        .min())
}

impl Space {
    /// Reserves room for `content` bytes of content and for their journal entry, or fails with
    /// [`Error::Full`].
    pub(crate) async fn admit(self: &Arc<Self>, content: u64) -> Result<Reservation> {
        let pool = self.pool.get();
        let is_starving = || {
            pool.active
                .iter()
                .filter(|backend| !backend.ballast.is_starved())
                .count()
                < pool.quorum
        };
        if is_starving() {
            self.restore_ballast(false).await?;
        }
        if is_starving() {
            self.refused.store(true, SeqCst);
            let starved = pool
                .active
                .iter()
                .filter(|backend| backend.ballast.is_starved());
            let causes: Vec<_> = starved
                .map(|backend| {
                    format!(
                        "`{}`: {}",
                        backend.name(),
                        backend.monitor.problem().unwrap_or("it is full".into())
                    )
                })
                .collect();
            return Err(Error::Full(format!(
                "{}. Delete objects and run `strew gc`, or make room at the provider",
                causes.join("; ")
            )));
        }
        let bytes = share_bytes(&pool, content) + 4096;
        if let Some(room) = self.try_take(bytes) {
            return Ok(room);
        }
        // Draw on a separate task. If a client's disconnect cancelled the draw, allowance could be
        // recorded in the catalog and never reach this process.
        let space = self.clone();
        let (reply, room) = tokio::sync::oneshot::channel();
        self.env.spawn(async move {
            let drawn = space.draw(bytes).await;
            // If the client has gone, the reservation is dropped and becomes spare allowance.
            let _ = reply.send(drawn);
        });
        room.await.unwrap_or(Err(Error::Closed))
    }

    /// Reserves `bytes`, drawing more allowance from the catalog if the spare allowance is too
    /// small. It draws extra, so that the next writes need no transaction.
    async fn draw(&self, bytes: i64) -> Result<Reservation> {
        let _one_at_a_time = self.drawing.lock().await;
        if let Some(room) = self.try_take(bytes) {
            return Ok(room);
        }
        let mut room = Reservation {
            bytes: self.take_spare(),
            spare: self.spare.clone(),
        };
        let pool = self.pool.get();
        let process = self.process;
        let lacking = bytes - room.bytes;
        let drawn = self.catalog.write(false, move |tx| {
            let drawn = match least_room(tx.db, &tx.state, &pool.active, true, Some(tx.env.now()))?
            {
                Some((free, name)) if free < lacking => {
                    return Err(full_error(&name, bytes, free + bytes - lacking));
                }
                Some((free, _)) => lacking + ((free - lacking) / 8).min(MAX_EXTRA_DRAW),
                None => lacking + MAX_EXTRA_DRAW,
            };
            processes::add_allowance(tx.db, process, drawn)?;
            Ok(drawn)
        });
        room.bytes += drawn.await.inspect_err(|error| {
            self.refused
                .fetch_or(matches!(error, Error::Full(_)), SeqCst);
        })?;
        let surplus = room.bytes - bytes;
        room.bytes = bytes;
        self.spare.fetch_add(surplus, SeqCst);
        Ok(room)
    }

    /// Puts back the ballast that backends lack. With `force` it lists the ballast of every backend
    /// that is up; otherwise only of the backends that are known to lack some.
    pub(crate) async fn restore_ballast(&self, force: bool) -> Result<()> {
        let pool = self.pool.get();
        let totals = self.catalog.read(packs::totals).await?;
        let stored = |backend: &Backend| {
            let own = totals
                .iter()
                .filter(|total| total.layout.index_of(backend.name()).is_some());
            own.map(|total| total.bytes as u64)
                .fold(0, u64::saturating_add)
        };
        let up: Vec<_> = pool
            .active
            .iter()
            .filter(|backend| backend.is_up())
            .cloned()
            .collect();
        join_all(
            up.iter()
                .map(|backend| backend.ballast.restore(stored(backend), force)),
        )
        .await;
        let record_ballast = self.catalog.set(move |state| {
            for backend in &up {
                state.backend(backend.name()).ballast = backend.ballast.bytes();
            }
        });
        record_ballast.await
    }

    /// For upkeep, which may use the reserve: fails unless each of `backends` can take this many
    /// more bytes.
    pub(crate) async fn check_reserve(&self, backends: &[Arc<Backend>], bytes: u64) -> Result<()> {
        let backends = backends.to_vec();
        let now = self.env.now();
        let check = self.catalog.read(move |db| {
            let state = State::load(db, false)?;
            match least_room(db, &state, &backends, false, Some(now))? {
                Some((free, name)) if free < bytes as i64 => {
                    Err(full_error(&name, bytes as i64, free))
                }
                _ => Ok(()),
            }
        });
        check.await
    }
}

fn full_error(backend: &str, needed: i64, free: i64) -> Error {
    Error::Full(format!(
        "this needs {needed} bytes at backend `{backend}`, which has {} to give. Delete objects \
         and run `strew gc`, or raise its quota",
        free.max(0)
    ))
}
