//! Sends committed entries to the backends, one after another.
//!
//! Were two in flight at once, a crash could leave a gap that no one could tell from a loss.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::entry;
use crate::{
    Result,
    catalog::{State, args, audit, packs},
    engine::Engine,
    keys::sha256,
    pack::{Author, Kind, PackId, document},
};

/// How long another process gets to send its own entry. Sending one twice does no harm.
const PATIENCE: Duration = Duration::from_secs(2);

/// Fails unless the entries that earlier processes left unsent are as they were written. Each holds the hash of the one
/// before it, and the catalog's state that of the last.
pub(crate) async fn check(engine: &Engine) -> Result<()> {
    let mut session = engine.catalog.snapshot().await?;
    let check = session.with(|db| {
        let mut hash = Some(State::load(db, false)?.link);
        for row in db.rows("SELECT body FROM outbox ORDER BY seq DESC", &[])? {
            if hash != Some(sha256(row.bytes(0)?)) {
                return Err(audit::damaged("an entry that is yet to be sent is not as it was written"));
            }
            hash = entry::parse(row.bytes(0)?).ok().map(|(header, _)| header.link);
        }
        Ok(())
    });
    check.await?;
    session.commit().await
}

/// Ends when entry `target` is at the backends.
pub(crate) async fn flush(engine: &Engine, target: i64) -> Result<()> {
    let mut waiting = (0, Instant::now());
    loop {
        let sql = "SELECT seq, generation, body, process,
                          (SELECT COUNT(*) FROM processes WHERE id = outbox.process AND expires > $2)
                   FROM outbox WHERE seq <= $1 ORDER BY seq LIMIT 1";
        let now = engine.env.now();
        let Some(row) = engine.catalog.peek(move |db| db.row(sql, args![target, now])).await? else {
            // Fails if the outbox is empty because the catalog was rebuilt.
            return engine.catalog.state().await.map(drop);
        };
        let seq = row.int(0)?;
        if waiting.0 != seq {
            waiting = (seq, Instant::now());
        }
        if row.int(3)? != engine.process && row.int(4)? > 0 && waiting.1.elapsed() < PATIENCE {
            sleep(Duration::from_millis(1) + waiting.1.elapsed() / 8).await;
            continue;
        }
        let author = Author::from_int(row.int(1)?);
        let entry = Bytes::copy_from_slice(row.bytes(2)?);
        // Each try has a name of its own, as shares of two tries do not fit together.
        let id = || PackId::document(Kind::Journal, seq, author, engine.env.random_id());
        let write = || document::write(engine, id(), entry.clone(), false);
        let pack = engine.pool().with_ballast(entry.len(), engine.space.need(), write).await?;
        let sent = engine.catalog.write(false, move |tx| {
            if tx.state.flushed < seq {
                tx.state.flushed = seq;
                tx.state.journal_bytes += u64::from(pack.facts.share_len);
                tx.db.run("DELETE FROM outbox WHERE seq = $1", args![seq])?;
                packs::insert(tx.db, &pack, 1)?;
                for backend in pack.holders() {
                    tx.state.backend(backend).newest = Some(pack.facts.id);
                }
            }
            Ok(())
        });
        sent.await?;
        if seq == target {
            return Ok(());
        }
    }
}
