//! Admits a write only if the pool has room for its shares.
//!
//! Each process draws an *allowance* from the room that is left, records it in the catalog, and then
//! admits writes against it without a query. So several gateways together stay within a quota. Room
//! is counted in the bytes of one share of each pack, whichever backends the packs go to.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst},
};

use futures::future::join_all;

use crate::{
    Environment, Error, Millis, Result,
    backend::{Backend, Need, Restore},
    catalog::{Catalog, Db, State, Tx, packs, processes},
    error::quoted,
    pool::{CurrentPool, Pool},
    room::{self, Account},
};

/// The most allowance that a process draws beyond what the current write needs.
const MAX_EXTRA_DRAW: i64 = 256 << 20;

/// The room that a write reserves for its journal entry.
const ENTRY_BYTES: i64 = 4096;

/// This process's allowance, and the admission of writes against it.
pub(crate) struct Space {
    env: Environment,
    catalog: Arc<Catalog>,
    pool: CurrentPool,
    /// The id of this process, whose row in the catalog records the allowance.
    process: i64,
    /// Allowance that no write has taken.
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

/// Allowance that one write has taken. Dropping the reservation returns the unspent part.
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

/// The estimated bytes of one share for `content` bytes: a k-th of them, after adding 4% for
/// tags and padding.
fn share_bytes(pool: &Pool, content: u64) -> i64 {
    ((content + content / 25) / pool.code.k() as u64) as i64
}

impl Space {
    /// Fails with [`Error::Full`] if `content` bytes clearly do not fit now. It reserves nothing, so
    /// a length that a client only declares takes no room from others.
    pub(crate) async fn check_fits(&self, content: u64) -> Result<()> {
        let pool = self.pool.get();
        self.check_not_starving(&pool).await?;
        let bytes = share_bytes(&pool, coarse(content)) + ENTRY_BYTES;
        if self.spare.load(SeqCst) >= bytes {
            return Ok(());
        }
        let _no_draw_meanwhile = self.drawing.lock().await;
        let spare = self.spare.load(SeqCst);
        let now = self.env.now();
        let check = self.catalog.read(move |db| {
            let state = State::load(db, false)?;
            room_beyond(db, &state, &pool, now, bytes, spare).map(drop)
        });
        check.await.inspect_err(|error| self.note_refusal(error))
    }

    fn note_refusal(&self, error: &Error) {
        self.refused
            .fetch_or(matches!(error, Error::Full(_)), SeqCst);
    }

    /// Fails if too many backends are so full at their providers that they lack their ballast.
    async fn check_not_starving(&self, pool: &Pool) -> Result<()> {
        let is_starved = |position: usize| pool.active[position].ballast.is_starved();
        let is_starving = || {
            (0..pool.active.len()).any(is_starved)
                && pool.spread().storable(|position| !is_starved(position)) < pool.quorum
        };
        if is_starving() {
            self.restore_ballast(Restore::IfLacking).await?;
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
        Ok(())
    }

    /// Reserves room for `content` bytes of content and for their journal entry, or fails with
    /// [`Error::Full`].
    pub(crate) async fn admit(self: &Arc<Self>, content: u64) -> Result<Reservation> {
        let pool = self.pool.get();
        self.check_not_starving(&pool).await?;
        let bytes = share_bytes(&pool, content) + ENTRY_BYTES;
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
        let own = room.bytes;
        let drawn = self.catalog.write(false, move |tx| {
            let beyond = room_beyond(tx.db, &tx.state, &pool, tx.env.now(), bytes, own)?;
            let drawn = bytes - own + (beyond / 8).min(MAX_EXTRA_DRAW);
            processes::add_allowance(tx.db, process, drawn)?;
            Ok(drawn)
        });
        room.bytes += drawn.await.inspect_err(|error| self.note_refusal(error))?;
        let surplus = room.bytes - bytes;
        room.bytes = bytes;
        self.spare.fetch_add(surplus, SeqCst);
        Ok(room)
    }

    /// Puts back the ballast that the backends which are up lack.
    pub(crate) async fn restore_ballast(&self, how: Restore) -> Result<()> {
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
                .map(|backend| backend.ballast.restore(stored(backend), how)),
        )
        .await;
        let record_ballast = self.catalog.set(move |state| {
            for backend in &up {
                let record = state.backend(backend.name());
                record.ballast = backend.ballast.bytes();
                // This runs every minute in a gateway, so it also keeps the speed current.
                if let Some(speed) = backend.monitor.write_bytes_per_s() {
                    record.write_speed = speed as u64;
                }
            }
        });
        record_ballast.await
    }

    /// For upkeep, which may use the reserve: fails unless the pool can take a pack whose shares have
    /// this many bytes.
    pub(crate) async fn check_reserve(&self, bytes: u64) -> Result<()> {
        let pool = self.pool.get();
        let rooms = self.rooms_with_reserve(&pool).await?;
        let fits = |position: usize| rooms[position] >= bytes as i64;
        if pool.spread().storable(fits) == pool.code.n() {
            return Ok(());
        }
        let full: Vec<_> = (0..rooms.len()).filter(|it| !fits(*it)).collect();
        let most = full.iter().map(|position| rooms[*position]).max();
        Err(full_error(&pool, &full, bytes as i64, most.unwrap_or(0)))
    }

    /// Like [`Space::check_reserve`], for one share at one backend.
    pub(crate) async fn check_reserve_at(&self, backend: &Backend, bytes: u64) -> Result<()> {
        let pool = self.pool.get();
        let rooms = self.rooms_with_reserve(&pool).await?;
        match pool.position(backend.name()) {
            Some(position) if rooms[position] < bytes as i64 => Err(full_error(
                &pool,
                &[position],
                bytes as i64,
                rooms[position],
            )),
            _ => Ok(()),
        }
    }

    /// What upkeep may take of each active backend.
    async fn rooms_with_reserve(&self, pool: &Arc<Pool>) -> Result<Vec<i64>> {
        let pool = pool.clone();
        let now = self.env.now();
        let measure = self.catalog.read(move |db| {
            let state = State::load(db, false)?;
            // Without spares, every backend gets a share of all that has been admitted. With them,
            // clients' packs avoid a backend whose room upkeep has taken.
            let promised = match pool.has_spares() {
                true => 0,
                false => processes::total_allowance(db, now)?,
            };
            let accounts = room::accounts(db, &state, &pool, &pool.active)?;
            let room = |account: &Account| account.room_with_reserve() - promised;
            Ok(accounts.iter().map(room).collect())
        });
        measure.await
    }
}

/// Rounds down to three significant bits. An exact answer to a length that costs nothing to declare
/// would let a user measure the free room, and so what the others upload.
fn coarse(bytes: u64) -> u64 {
    let dropped = bytes.checked_ilog2().unwrap_or(0).saturating_sub(2);
    bytes >> dropped << dropped
}

/// The room that no process has drawn, after `needed` bytes for a process that has `own` of them
/// already. Fails with [`Error::Full`] if they do not fit.
fn room_beyond(
    db: &mut Db,
    state: &State,
    pool: &Pool,
    now: Millis,
    needed: i64,
    own: i64,
) -> Result<i64> {
    let accounts = room::accounts(db, state, pool, &pool.active)?;
    let rooms: Vec<_> = accounts.iter().map(Account::room).collect();
    let spread = pool.spread();
    let undrawn = spread.capacity(&rooms) - processes::total_allowance(db, now)?;
    let free = undrawn.saturating_add(own);
    if free < needed {
        return Err(full_error(pool, &spread.limiting(&rooms), needed, free));
    }
    Ok(free - needed)
}

/// The error for `needed` bytes of which only `free` fit, because the backends at the positions in
/// `full` are full.
fn full_error(pool: &Pool, full: &[usize], needed: i64, free: i64) -> Error {
    let name = |position: &usize| pool.active[*position].name().to_owned();
    let names = quoted(&full.iter().map(name).collect::<Vec<_>>());
    let free = free.max(0);
    Error::Full(match full {
        [_] => format!(
            "this needs {needed} bytes at backend {names}, which has {free} to give. Delete \
             objects and run `strew gc`, or raise its quota"
        ),
        _ => format!(
            "this needs {needed} bytes for each share, and backends {names} leave room for {free}. \
             Delete objects and run `strew gc`, or raise a quota"
        ),
    })
}
