//! Erases from the cache the chunks that the catalog no longer has. A cache entry carries its
//! pack's key, so the master key alone would open the chunks of a deleted object.
//!
//! gc may run in another process, or while this one is stopped, so nothing tells the cache what was
//! deleted. Instead, a check compares the cache's files with the catalog. It runs at the start, and
//! again whenever either has changed. That includes a read which caches a chunk just after gc has
//! deleted it.

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::ReadPath;
use crate::{
    Error, Result,
    cache::Cache,
    catalog::{State, chunks},
};

/// The least time between two checks.
const PERIOD: Duration = Duration::from_secs(5);
/// A check is followed by a rest this many times as long as its comparisons took, so that a large
/// cache does not keep the catalog busy.
const REST_FACTOR: u32 = 20;

/// While these stay the same, a check would find nothing new.
#[derive(PartialEq)]
struct Versions {
    journal_head: i64,
    cache_writes: u64,
}

/// The read path is held only during a check, so that dropping the store unlocks the cache's folder
/// at once.
pub(crate) async fn keep_checking_cache(reads: Weak<ReadPath>) {
    let mut checked = None;
    while let Some(reads) = reads.upgrade() {
        let Some(cache) = &reads.cache else { return };
        let mut rest = PERIOD;
        match check_if_changed(&reads, cache, &mut checked).await {
            Ok(comparing) => rest = rest.max(comparing * REST_FACTOR),
            Err(error) => tracing::debug!(%error, "the cache was not checked"),
        }
        drop(reads);
        sleep(rest).await;
    }
}

/// Returns the time that comparing took, without that of erasing.
async fn check_if_changed(
    reads: &Arc<ReadPath>,
    cache: &Cache,
    checked: &mut Option<Versions>,
) -> Result<Duration> {
    // The versions are read first, so that a change during this check causes another.
    let state = reads.journal.lookup(|db| State::load(db, false));
    let versions = Some(Versions {
        journal_head: state.await?.head,
        cache_writes: cache.writes(),
    });
    let mut comparing = Duration::ZERO;
    if versions == *checked {
        return Ok(comparing);
    }
    let segments = on_disk(reads, Cache::segments).await?;
    let segments = segments.map_err(|error| Error::Busy(format!("cannot list it: {error}")))?;
    for segment in segments {
        let start = Instant::now();
        let contents = on_disk(reads, move |cache| cache.contents(segment)).await?;
        let lookup = reads.journal.query(move |db| {
            let rows = chunks::find(db, &contents.ids)?;
            let pairs = contents.ids.iter().zip(rows);
            let deleted = pairs.filter_map(|(id, row)| row.is_none().then_some(*id));
            Ok((deleted.collect::<HashSet<_>>(), contents.has_strays))
        });
        let (deleted, has_strays) = lookup.await?;
        comparing += start.elapsed();
        if has_strays || !deleted.is_empty() {
            on_disk(reads, move |cache| cache.erase(segment, &deleted)).await?;
        }
    }
    *checked = versions;
    Ok(comparing)
}

async fn on_disk<T: Send + 'static>(
    reads: &Arc<ReadPath>,
    work: impl FnOnce(&Cache) -> T + Send + 'static,
) -> Result<T> {
    let shared = reads.clone();
    let outcome = reads.env.blocking(move || shared.cache.as_ref().map(work));
    outcome.await?.ok_or(Error::Closed)
}
