//! Sends committed entries to the backends, one after another.
//!
//! Were two in flight at once, a crash could leave a gap that no one could tell from a loss.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Journal, entry};
use crate::{
    Result,
    catalog::{
        State, audit, packs,
        unsent::{self, Unsent},
    },
    keys::sha256,
    name::{Kind, PackId},
};

/// How long another process gets to send its own entry. Sending one twice does no harm.
const PATIENCE: Duration = Duration::from_secs(2);

/// Fails unless the entries that earlier processes left unsent are as they were written. Each holds the hash of the one
/// before it, and the catalog's state that of the last.
pub(crate) async fn check(journal: &Journal) -> Result<()> {
    let mut session = journal.catalog.snapshot().await?;
    let check = session.with(|db| {
        let mut hash = Some(State::load(db, false)?.link);
        for bytes in unsent::newest_first(db)? {
            if hash != Some(sha256(&bytes)) {
                return Err(audit::damaged("an entry that is yet to be sent is not as it was written"));
            }
            hash = entry::parse(&bytes).ok().map(|(header, _)| header.link);
        }
        Ok(())
    });
    check.await?;
    session.commit().await
}

/// Ends when entry `target` is at the backends.
pub(crate) async fn flush(journal: &Journal, target: i64) -> Result<()> {
    let mut waiting = (0, Instant::now());
    loop {
        let now = journal.env.now();
        let oldest = journal.catalog.lookup(move |db| unsent::oldest(db, target, now)).await?;
        let Some(Unsent { seq, author, entry, sender }) = oldest else {
            // Fails if the outbox is empty because the catalog was rebuilt.
            return journal.catalog.state().await.map(drop);
        };
        if waiting.0 != seq {
            waiting = (seq, Instant::now());
        }
        if sender.is_some_and(|sender| sender != journal.presence.id) && waiting.1.elapsed() < PATIENCE {
            sleep(Duration::from_millis(1) + waiting.1.elapsed() / 8).await;
            continue;
        }
        // Each try has a name of its own, as shares of two tries do not fit together.
        let id = || PackId::document(Kind::Journal, seq, author, journal.env.random_id());
        let write = || journal.shares.write_document(id(), entry.clone(), false);
        let pack = journal.pool().with_ballast(entry.len(), journal.space.need(), write).await?;
        let sent = journal.catalog.write(false, move |tx| {
            if tx.state.flushed < seq {
                tx.state.flushed = seq;
                tx.state.journal_bytes += u64::from(pack.info.share_len);
                unsent::remove(tx.db, seq)?;
                packs::insert(tx.db, &pack, 1)?;
                for backend in pack.holders() {
                    tx.state.backend(backend).newest = Some(pack.info.id);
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
