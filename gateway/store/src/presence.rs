//! How the processes that share a catalog know of each other: each one keeps renewing its row in
//! the table `processes`.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use crate::{
    Environment, Millis, Result,
    catalog::{
        Catalog, Tx, pins,
        processes::{self, Progress},
    },
    holds::Holds,
    pool::CurrentPool,
};

/// How often a process looks at what the others have committed.
pub(crate) const POLL: Duration = Duration::from_millis(200);
/// The longest that a process goes without renewing its row.
pub(crate) const RENEWAL: Duration = Duration::from_millis(2500);
/// A process that has been silent for this long counts as dead: its holds, leases and allowance
/// lapse.
const EXPIRY: Millis = 10_000;

/// This process's membership among the processes that share the catalog.
pub(crate) struct Presence {
    /// The key of this process's row. It is random.
    pub(crate) id: i64,
    pub(crate) holds: Holds,
    env: Environment,
    catalog: Arc<Catalog>,
    pool: CurrentPool,
    /// Held while pins are published.
    publishing: tokio::sync::Mutex<()>,
}

impl Presence {
    pub(crate) fn new(env: &Environment, catalog: &Arc<Catalog>, pool: &CurrentPool) -> Self {
        Self {
            id: env.random_id(),
            holds: Holds::default(),
            env: env.clone(),
            catalog: catalog.clone(),
            pool: pool.clone(),
            publishing: tokio::sync::Mutex::default(),
        }
    }

    /// What this process's row should say now.
    pub(crate) fn progress(&self) -> Progress {
        Progress {
            seen: self.holds.seen(),
            horizon: self.holds.horizon(),
            pool: self.pool.get().id,
        }
    }

    /// Writes this process's row, and gives back `returned` bytes of its space allowance. The same
    /// transaction advances the catalog's clock and removes the rows of long-dead processes.
    pub(crate) async fn renew(&self, returned: i64) -> Result<()> {
        let id = self.id;
        let progress = self.progress();
        let has_providers = !self.pool.get().is_local();
        let renew = self.catalog.write(false, move |tx| {
            let now = tx.env.now();
            processes::renew(tx.db, id, now + EXPIRY, progress, returned)?;
            tx.state.clock.tick(tx.env, has_providers);
            processes::remove_stale(tx.db, now)
        });
        renew.await
    }

    pub(crate) async fn leave(&self) -> Result<()> {
        let id = self.id;
        self.catalog
            .write(false, move |tx| processes::remove(tx.db, id))
            .await
    }

    /// The progress of the other processes that are alive.
    pub(crate) async fn others(&self) -> Result<Vec<Progress>> {
        let id = self.id;
        let now = self.env.now();
        self.catalog
            .lookup(move |db| processes::others(db, id, now))
            .await
    }

    /// Whether this is a SQLite catalog with rows of other processes, none of which is being
    /// renewed. A copy of a live catalog looks like that. The answer can take two renewal periods.
    pub(crate) async fn has_stranded_processes(&self) -> Result<bool> {
        let id = self.id;
        let latest = || {
            self.catalog
                .read(move |db| processes::latest_expiry_of_others(db, id))
        };
        let before = latest().await?;
        if before == 0 || self.catalog.folder().is_none() {
            return Ok(false);
        }
        let start = Instant::now();
        while start.elapsed() < 2 * RENEWAL {
            sleep(POLL).await;
            if latest().await? != before {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Publishes this process's pins if another process has asked for that.
    pub(crate) async fn answer_for_pins(&self) -> Result<()> {
        let id = self.id;
        let is_asked = self.catalog.lookup(move |db| pins::is_asked(db, id));
        if is_asked.await? {
            self.publish_pins(true).await?;
        }
        Ok(())
    }

    async fn publish_pins(&self, is_asked: bool) -> Result<()> {
        let _one_at_a_time = self.publishing.lock().await;
        let publication = self.holds.to_publish();
        if is_asked || !publication.added.is_empty() || !publication.released.is_empty() {
            let id = self.id;
            let changes = publication.clone();
            let write = move |tx: &mut Tx| pins::publish(tx.db, id, &changes);
            self.catalog.write(false, write).await?;
        }
        self.holds.note_published(&publication);
        Ok(())
    }

    async fn ask_for_pins(&self, entry: i64) -> Result<()> {
        let id = self.id;
        let ask = self.catalog.write(false, move |tx| {
            pins::remove_orphans(tx.db)?;
            pins::ask(tx.db, id, entry)
        });
        ask.await
    }

    /// Has all processes publish their pins, and waits briefly until none holds other data that lost
    /// its last reference in `entry` or earlier. Returns the newest entry, at most `entry`, up to
    /// which no process holds any.
    pub(crate) async fn horizon(&self, entry: i64) -> Result<i64> {
        if self.env.others_stalled() {
            return Ok(entry);
        }
        self.holds.advance(entry);
        let start = Instant::now();
        let mut all_seen_since = None;
        self.ask_for_pins(entry).await?;
        loop {
            self.publish_pins(false).await?;
            let own = self.holds.horizon();
            let now = self.env.now();
            let is_any_asked = self.catalog.lookup(move |db| pins::is_any_asked(db, now));
            let all_have_answered = !is_any_asked.await?;
            let others = self.others().await?;
            let horizon = others.iter().map(|other| other.horizon).fold(own, i64::min);
            // A process that has not even seen `entry` was probably killed, so wait for its row to
            // expire. Once every process has seen `entry`, wait one more second at most: a pack on
            // a slow line must not hold up gc.
            let all_have_seen = others.iter().all(|other| other.seen >= entry);
            let has_waited = all_have_seen
                && all_seen_since.get_or_insert_with(Instant::now).elapsed()
                    > Duration::from_secs(1);
            if (horizon >= entry && all_have_answered)
                || has_waited
                || start.elapsed() > Duration::from_millis(2 * EXPIRY as u64)
            {
                return Ok(horizon.min(entry));
            }
            // A hold may have become a pin since its process answered.
            if all_have_answered && others.iter().any(|other| other.horizon < entry) {
                self.ask_for_pins(entry).await?;
            }
            sleep(POLL / 5).await;
        }
    }
}
