//! Admits a write only if every backend has room for its share.
//!
//! The catalog counts each share that Strew writes. Listings, made off the write path, add what others have put
//! there. A process draws an allowance from what is left and spends it without asking anyone, so that several
//! gateways together stay within a quota.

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

/// The most that is drawn beyond what is needed.
const SLAB: i64 = 256 << 20;
/// The most that is kept back on a backend, so that deleting and compacting work when writes no longer do.
const RESERVE: u64 = 256 << 20;

pub(crate) struct Space {
    env: Environment,
    catalog: Arc<Catalog>,
    pool: CurrentPool,
    /// The id of this process, whose row has the allowance.
    process: i64,
    /// Allowance that no write has taken, in bytes at each backend.
    spare: Arc<AtomicI64>,
    drawing: tokio::sync::Mutex<()>,
    /// A write was refused, which gc may be able to help.
    pub(crate) refused: AtomicBool,
    /// How many runs of gc this process has under way.
    collecting: AtomicUsize,
}

/// While it lives, commits may use the ballast that is kept for gc.
pub(crate) struct Collecting<'a>(&'a Space);

impl Drop for Collecting<'_> {
    fn drop(&mut self) {
        self.0.collecting.fetch_sub(1, SeqCst);
    }
}

/// Bytes at each backend that one write may use. What it does not use goes back.
pub(crate) struct Reservation {
    spare: Arc<AtomicI64>,
    bytes: i64,
}

impl Space {
    pub(crate) fn new(env: &Environment, catalog: &Arc<Catalog>, pool: &CurrentPool, process: i64) -> Self {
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
        Reservation { spare: self.spare.clone(), bytes: 0 }
    }

    pub(crate) fn collecting(&self) -> Collecting<'_> {
        self.collecting.fetch_add(1, SeqCst);
        Collecting(self)
    }

    /// Whose ballast a journal entry may use now.
    pub(crate) fn need(&self) -> Need {
        if self.collecting.load(SeqCst) > 0 { Need::Upkeep } else { Need::Client }
    }

    pub(crate) fn take_spare(&self) -> i64 {
        self.spare.swap(0, SeqCst)
    }

    fn try_take(&self, bytes: i64) -> Option<Reservation> {
        self.spare.fetch_update(SeqCst, SeqCst, |spare| (spare >= bytes).then_some(spare - bytes)).ok()?;
        Some(Reservation { spare: self.spare.clone(), bytes })
    }
}

impl Reservation {
    /// Whether it is enough for this many bytes of content.
    pub(crate) fn covers(&self, pool: &Pool, content: u64) -> bool {
        self.bytes >= cost(pool, content)
    }

    /// Hands over what `content` bytes need, or all that there is.
    pub(crate) fn give(&mut self, other: &mut Self, pool: &Pool, content: u64) {
        let bytes = cost(pool, content).min(self.bytes);
        self.bytes -= bytes;
        other.bytes += bytes;
    }

    pub(crate) fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Turns allowance into a share that the catalog counts, in the transaction that enters it.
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

/// A share of `content`, with its tags and padding.
fn cost(pool: &Pool, content: u64) -> i64 {
    ((content + content / 25) / pool.code.k() as u64) as i64
}

pub(crate) fn reserve(backend: &Backend) -> u64 {
    backend.options.quota.map_or(RESERVE / 4, |quota| (quota / 16).min(RESERVE))
}

/// One backend's bytes.
pub(crate) struct Account {
    pub(crate) used: u64,
    /// What its quota or its disk has left, if it has either.
    pub(crate) free: Option<i64>,
    margin: u64,
}

pub(crate) fn accounts(db: &mut Db, state: &State, backends: &[Arc<Backend>]) -> Result<Vec<Account>> {
    let totals = packs::totals(db)?;
    // A folder that hangs is down or about to be, and is not asked.
    let disk = |backend: &Arc<Backend>| {
        let folder = backend.options.folder.as_ref().filter(|_| backend.is_up())?;
        let space = rustix::fs::statvfs(folder).ok().filter(|space| space.f_blocks > 0)?;
        Some((folder.metadata().ok()?.dev(), space.f_bavail.saturating_mul(space.f_frsize)))
    };
    let disks: Vec<_> = backends.iter().map(disk).collect();
    let account = |(backend, disk): (&Arc<Backend>, &Option<(u64, u64)>)| {
        let usage = state.usage.get(backend.name()).copied().unwrap_or_default();
        let own = totals.iter().filter(|total| total.layout.index_of(backend.name()).is_some());
        // Dead shares at a backend that is down go when it returns. Until then they must not keep writes from the others.
        let own = own.filter(|total| total.packs > 0 || backend.is_up());
        let ballast = state.backends.get(backend.name()).map_or(0, |record| record.ballast);
        let used = own
            .map(|total| total.bytes as u64)
            .chain([usage.foreign, usage.leftover, ballast])
            .fold(0, u64::saturating_add);
        let signed = |bytes: u64| bytes.min(1 << 62) as i64;
        let by_quota = backend.options.quota.map(|quota| signed(quota) - signed(used));
        let sharing = |device| disks.iter().flatten().filter(|(other, _)| *other == device).count() as u64;
        let by_disk = disk.map(|(device, free)| signed(free / sharing(device)));
        Account { used, free: by_quota.into_iter().chain(by_disk).min(), margin: usage.margin }
    };
    Ok(backends.iter().zip(&disks).map(account).collect())
}

/// The backend with the least room and that room, if any has a limit; `None` for `now` ignores allowances.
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
        let kept = if keep_reserve { reserve(backend) + state.next_snapshot_bytes() + account.margin } else { 0 };
        Some((account.free? - allowed - kept as i64, backend.name().to_owned()))
    };
    Ok(accounts(db, state, backends)?.into_iter().zip(backends).filter_map(room).min())
}

impl Space {
    /// Room for this many bytes of content, and for the journal entry that goes with them.
    pub(crate) async fn admit(self: &Arc<Self>, content: u64) -> Result<Reservation> {
        let pool = self.pool.get();
        let is_starving = || pool.active.iter().filter(|backend| !backend.ballast.is_starved()).count() < pool.quorum;
        if is_starving() {
            self.restore_ballast(false).await?;
        }
        if is_starving() {
            self.refused.store(true, SeqCst);
            let starved = pool.active.iter().filter(|backend| backend.ballast.is_starved());
            let causes: Vec<_> = starved
                .map(|it| format!("`{}`: {}", it.name(), it.monitor.problem().unwrap_or("it is full".into())))
                .collect();
            return Err(Error::Full(format!(
                "{}. Delete objects and run `strew gc`, or make room at the provider",
                causes.join("; ")
            )));
        }
        let bytes = cost(&pool, content) + 4096;
        if let Some(room) = self.try_take(bytes) {
            return Ok(room);
        }
        // On its own task, so that a client who hangs up cannot lose what was drawn.
        let space = self.clone();
        let (reply, room) = tokio::sync::oneshot::channel();
        self.env.spawn(async move { drop(reply.send(space.draw(bytes).await)) });
        room.await.unwrap_or(Err(Error::Closed))
    }

    async fn draw(&self, bytes: i64) -> Result<Reservation> {
        let _one_at_a_time = self.drawing.lock().await;
        if let Some(room) = self.try_take(bytes) {
            return Ok(room);
        }
        let mut room = Reservation { bytes: self.take_spare(), spare: self.spare.clone() };
        let pool = self.pool.get();
        let process = self.process;
        let lacking = bytes - room.bytes;
        let drawn = self.catalog.write(false, move |tx| {
            let drawn = match least_room(tx.db, &tx.state, &pool.active, true, Some(tx.env.now()))? {
                Some((free, name)) if free < lacking => return Err(full(&name, bytes, free + bytes - lacking)),
                Some((free, _)) => lacking + ((free - lacking) / 8).min(SLAB),
                None => lacking + SLAB,
            };
            processes::add_allowance(tx.db, process, drawn)?;
            Ok(drawn)
        });
        room.bytes += drawn.await.inspect_err(|error| {
            self.refused.fetch_or(matches!(error, Error::Full(_)), SeqCst);
        })?;
        self.spare.fetch_add(std::mem::replace(&mut room.bytes, bytes) - bytes, SeqCst);
        Ok(room)
    }

    /// Puts back the ballast that backends lack. Without `look`, it asks only those that are known to lack some.
    pub(crate) async fn restore_ballast(&self, look: bool) -> Result<()> {
        let pool = self.pool.get();
        let totals = self.catalog.read(packs::totals).await?;
        let stored = |backend: &Backend| {
            let own = totals.iter().filter(|total| total.layout.index_of(backend.name()).is_some());
            own.map(|total| total.bytes as u64).fold(0, u64::saturating_add)
        };
        let up: Vec<_> = pool.active.iter().filter(|backend| backend.is_up()).cloned().collect();
        join_all(up.iter().map(|backend| backend.ballast.restore(stored(backend), look))).await;
        self.catalog
            .set(move |state| up.iter().for_each(|it| state.backend(it.name()).ballast = it.ballast.bytes()))
            .await
    }

    /// For upkeep, which may use the reserve: fails unless each of `backends` can take this many more bytes.
    pub(crate) async fn check_reserve(&self, backends: &[Arc<Backend>], bytes: u64) -> Result<()> {
        let backends = backends.to_vec();
        let now = self.env.now();
        let check = self.catalog.read(move |db| {
            let state = State::load(db, false)?;
            match least_room(db, &state, &backends, false, Some(now))? {
                Some((free, name)) if free < bytes as i64 => Err(full(&name, bytes as i64, free)),
                _ => Ok(()),
            }
        });
        check.await
    }
}

fn full(backend: &str, needed: i64, free: i64) -> Error {
    Error::Full(format!(
        "this needs {needed} bytes at backend `{backend}`, which has {} to give. Delete objects and run `strew gc`, or \
         raise its quota",
        free.max(0)
    ))
}
