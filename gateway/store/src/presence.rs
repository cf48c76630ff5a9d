//! How the processes that share a catalog know of each other: each keeps a row there fresh.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use crate::{
    Millis, Result,
    catalog::{Db, args},
    engine::Engine,
};

const POLL: Duration = Duration::from_millis(200);
const RENEWAL: Duration = Duration::from_millis(2500);
/// A process that has been silent for this long counts as dead: its holds, leases and allowance lapse.
const EXPIRY: Millis = 10_000;

/// Publishes how far this process has seen the journal and what it still holds, and hands back unused allowance.
pub(crate) async fn announce(engine: &Engine, returned: i64) -> Result<()> {
    let (id, seen, horizon, pool) = (engine.process, engine.holds.seen(), engine.holds.horizon(), engine.pool().id);
    let has_providers = !engine.pool().is_local();
    let announce = engine.catalog.write(false, move |tx| {
        let sql = "INSERT INTO processes VALUES ($1, $2, $3, $4, 0, $6) ON CONFLICT (id)
                   DO UPDATE SET expires = $2, seen = $3, horizon = $4, allowance = processes.allowance - $5, pool = $6";
        let now = tx.env.now();
        tx.db.run(sql, args![id, now + EXPIRY, seen, horizon, returned, pool])?;
        tx.state.clock.tick(tx.env, has_providers);
        // Rows of processes that died long ago, or while the clock was far ahead.
        tx.db.run("DELETE FROM processes WHERE expires < $1 OR expires > $2", args![now - 86_400_000, now + 3_600_000])
    });
    announce.await
}

pub(crate) async fn leave(engine: &Engine) -> Result<()> {
    let id = engine.process;
    engine.catalog.write(false, move |tx| tx.db.run("DELETE FROM processes WHERE id = $1", args![id])).await
}

pub(crate) fn is_alive(db: &mut Db, process: i64, now: Millis) -> Result<bool> {
    Ok(db.row("SELECT 1 FROM processes WHERE id = $1 AND expires > $2", args![process, now])?.is_some())
}

/// Whether a catalog that is a file names processes of which none renews its row, as a copy of a live catalog does.
pub(crate) async fn has_stranded_processes(engine: &Engine) -> Result<bool> {
    let id = engine.process;
    let latest = || {
        engine
            .catalog
            .read(move |db| db.number("SELECT COALESCE(MAX(expires), 0) FROM processes WHERE id <> $1", args![id]))
    };
    let before = latest().await?;
    if before == 0 || engine.catalog.folder().is_none() {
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

pub(crate) async fn keep_present(engine: Arc<Engine>) {
    let (mut renewed, mut announced, mut aim, mut stuck) = (Instant::now(), (0, 0, 0), None, 0);
    loop {
        sleep(POLL).await;
        engine.packer.tidy(&engine);
        let state = match engine.catalog.state().await {
            Ok(state) => state,
            Err(error) => {
                engine.fence.notice(&error);
                continue;
            }
        };
        engine.holds.advance(state.head);
        if aim.replace(state.pool) != Some(state.pool) && state.pool != 0 && state.pool != engine.pool().id {
            engine.reload_wanted.notify_one();
        }
        let (due, news) =
            (renewed.elapsed() >= RENEWAL, (engine.holds.seen(), engine.holds.horizon(), engine.pool().id));
        if (due || news != announced)
            && announce(&engine, if due { engine.space.take_spare() } else { 0 }).await.is_ok()
        {
            announced = news;
        }
        if due {
            renewed = Instant::now();
            engine.queue.hurry();
            // An entry whose process died, or that failed when the backends were down.
            if state.flushed < std::mem::replace(&mut stuck, state.head) {
                drop(engine.commit(|_| Ok(())));
            }
        }
    }
}

/// Gives all processes a moment to be done with what died up to `entry`, and returns up to which entry they are.
pub(crate) async fn horizon(engine: &Engine, entry: i64) -> Result<i64> {
    if engine.env.others_stalled() {
        return Ok(entry);
    }
    engine.holds.advance(entry);
    let (start, mut all_know) = (Instant::now(), None);
    loop {
        let (id, now) = (engine.process, engine.env.now());
        let sql = "SELECT seen, horizon FROM processes WHERE id <> $1 AND expires > $2";
        let (mut seen, mut horizon) = (entry, engine.holds.horizon());
        for row in engine.catalog.peek(move |db| db.rows(sql, args![id, now])).await? {
            (seen, horizon) = (seen.min(row.int(0)?), horizon.min(row.int(1)?));
        }
        // One that has not even seen the entry was killed, and soon expires. A long transfer is not waited for.
        let waited = seen == entry && all_know.get_or_insert_with(Instant::now).elapsed() > Duration::from_secs(1);
        if horizon >= entry || waited || start.elapsed() > Duration::from_millis(2 * EXPIRY as u64) {
            return Ok(horizon.min(entry));
        }
        sleep(POLL / 5).await;
    }
}
