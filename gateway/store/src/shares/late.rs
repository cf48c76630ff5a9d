//! Shares for backends that are much slower than the rest. The write does not wait for them: they
//! travel on in the background, and the catalog notes each one that arrives.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, future::Shared};
use tokio::{sync::oneshot, time::sleep};

use super::ShareStore;
use crate::{
    Result,
    backend::{Backend, Fault},
    catalog::{Catalog, packs},
    name::PackId,
    pack::{Checked, ShareSet},
    pool::admitted,
};

/// A backend is a laggard if its writes take this many times as long as it takes to store enough
/// shares at the fastest backends, and [`LAG_MARGIN`] more.
const LAG_FACTOR: u32 = 3;
const LAG_MARGIN: Duration = Duration::from_millis(100);
/// The least memory that a late share counts as, which bounds the number of requests too.
const MIN_MEMORY: usize = 64 << 10;
/// How often a share that has arrived looks for its pack in the catalog, with pauses that double
/// from [`FIRST_PAUSE`]. If the pack is entered even later, repair finds the share.
const LOOKS: u32 = 11;
const FIRST_PAUSE: Duration = Duration::from_millis(50);

/// The indices of the `backends` that are known to be much slower than the `enough` fastest.
pub(super) fn laggards(backends: &[Arc<Backend>], enough: usize, share_len: usize) -> Vec<usize> {
    let usual = |backend: &Arc<Backend>| {
        let time = backend.monitor.usual_write_time(share_len);
        time.filter(|_| backend.is_up())
    };
    let times: Vec<_> = backends.iter().map(usual).collect();
    let mut known: Vec<_> = times.iter().flatten().collect();
    known.sort_unstable();
    let longest = known
        .get(enough - 1)
        .map_or(Duration::MAX, |time| **time * LAG_FACTOR + LAG_MARGIN);
    let lags = |index: &usize| times[*index] > Some(longest);
    (0..backends.len()).filter(lags).collect()
}

/// A put that goes on whether or not its outcome is awaited.
#[derive(Clone)]
pub(super) struct LateShare(Shared<oneshot::Receiver<Result<(), Fault>>>);

impl LateShare {
    pub(super) async fn outcome(self) -> Result<(), Fault> {
        let halted = |_| Err(Fault::Failed("the store has closed".into()));
        self.0.await.unwrap_or_else(halted)
    }
}

impl ShareStore {
    /// Whether this process is still sending share `index` of a pack.
    pub(crate) fn is_travelling(&self, pack: i64, index: usize) -> bool {
        self.travelling.lock().contains(&(pack, index))
    }

    /// Starts to store share `index` in the background, unless the memory for that is used up.
    pub(super) fn put_late(
        &self,
        backend: &Arc<Backend>,
        id: PackId,
        index: usize,
        share: &Bytes,
    ) -> Option<LateShare> {
        let memory = self.late_memory.try_take(share.len().max(MIN_MEMORY))?;
        let (done, outcome) = oneshot::channel();
        let backend = backend.clone();
        let share = share.clone();
        let catalog = self.catalog.clone();
        let travelling = self.travelling.clone();
        travelling.lock().insert((id.number, index));
        self.env.spawn(async move {
            let result = admitted(backend.put_share(id, share)).await;
            travelling.lock().remove(&(id.number, index));
            let has_arrived = result.is_ok();
            let _ = done.send(result);
            if has_arrived {
                // Without the note, repair looks for the share and finds it.
                let _ = note_arrival(&catalog, backend.name(), id, index).await;
            }
            drop(memory);
        });
        Some(LateShare(outcome.shared()))
    }
}

/// Waits for the pack to be entered in the catalog, and notes that the share is not missing.
async fn note_arrival(catalog: &Catalog, backend: &str, id: PackId, index: usize) -> Result<()> {
    for look in 0..LOOKS {
        if let Some(row) = catalog.read(move |db| packs::one(db, id.number)).await? {
            let pack = row.pack;
            let place = pack.layout.places.get(index);
            let is_awaited = place.is_some_and(|place| place.backend == backend)
                && pack.share_id(index) == id
                && pack.missing.contains(index);
            if is_awaited {
                let arrived = Checked::good(ShareSet::from_iter([index]));
                let mark = catalog.write(false, move |tx| packs::mark(tx.db, &pack, arrived));
                mark.await?;
            }
            break;
        }
        sleep(FIRST_PAUSE * (1 << look)).await;
    }
    Ok(())
}
