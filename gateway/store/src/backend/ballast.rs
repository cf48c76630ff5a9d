//! Room that Strew holds at each backend in order to give it up.
//!
//! Deleting takes a journal entry, so an account that is full at its provider could never be emptied. Providers say
//! "full" in too many ways to rely on, so ballast is given up whenever a backend that answers refuses a write that the
//! store cannot do without. From then on the backend is *starved*: it gets no data until its ballast is back.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::{TryStreamExt, future::join_all};
use tokio::{sync::Mutex, time::Instant};

use super::{Backend, Fault, Pool};
use crate::{
    Error, Result,
    pack::{self, Kind, PackId},
};

/// The first four pieces have this size, and each further one twice that of the one before, up to `LARGEST`.
const SMALLEST: u64 = 64 << 10;
const LARGEST: u64 = 4 << 20;
const BASE_PIECES: i64 = 4;
const MOST_PIECES: i64 = 64;
/// The entries that free a store take a three-thousandth of its size.
const STORED_PER_BALLAST: u64 = 1024;
/// Of a full pack at k = 2. At most three quarters of a pack that is compacted are in use.
const LARGEST_SHARE: u64 = pack::MAX_BYTES as u64 / 2;
/// The least pause between two tries to put ballast back.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Ballast {
    starved: AtomicBool,
    /// The pieces that were there at the last look, and their bytes. None means that a look is due.
    pieces: AtomicU64,
    bytes: AtomicU64,
    /// Held while pieces come or go; when putting them back last failed.
    failed: Mutex<Option<Instant>>,
}

/// Who needs room.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// Clients get every other piece only. Otherwise their deletions could leave nothing for gc, which frees the room.
    Client,
    Upkeep,
}

fn piece_id(index: i64) -> PackId {
    PackId::new(Kind::Ballast, index, 0, 0)
}

impl Backend {
    pub(crate) fn is_starved(&self) -> bool {
        self.ballast.starved.load(SeqCst)
    }

    pub(crate) fn ballast_bytes(&self) -> u64 {
        self.ballast.bytes.load(SeqCst)
    }

    fn piece_bytes(&self, index: i64) -> u64 {
        let smallest = self.options.quota.map_or(SMALLEST, |quota| (quota / 512).clamp(1, SMALLEST));
        (smallest << (index + 1 - BASE_PIECES).clamp(0, 16)).min(LARGEST)
    }

    /// The pieces that a backend should have that holds this many bytes of shares.
    fn pieces_for(&self, stored: u64) -> i64 {
        // A quota or a folder's disk is known, and has a reserve for compaction. Elsewhere the ballast has to be that.
        let has_reserve = self.options.quota.is_some() || self.options.folder.is_some();
        let for_compaction = if has_reserve { 0 } else { stored.min(LARGEST_SHARE) / 4 * 3 };
        let wanted = (stored / STORED_PER_BALLAST).max(for_compaction);
        let is_enough = |count| (0..count).map(|index| self.piece_bytes(index)).sum::<u64>() >= wanted;
        (BASE_PIECES..MOST_PIECES).find(|&count| is_enough(count)).unwrap_or(MOST_PIECES)
    }

    /// Each piece's index and size, in order.
    async fn list_ballast(self: &Arc<Self>) -> Result<Vec<(i64, u64)>, Fault> {
        let objects = self.list(Kind::Ballast.folder()).try_concat().await?;
        let ours = objects
            .iter()
            .filter_map(|object| Some((PackId::from_path(&self.keys, &object.location)?.seq, object.size)));
        let mut pieces: Vec<_> = ours.map(|(index, size)| (index, size.min(LARGEST))).collect();
        pieces.sort_unstable();
        Ok(pieces)
    }

    /// Deletes pieces of about `bytes` in all, and returns whether there were any.
    pub(crate) async fn give_up_ballast(self: &Arc<Self>, bytes: u64, need: Need) -> bool {
        let _one_at_a_time = self.ballast.failed.lock().await;
        let mut freed = 0;
        for (index, size) in self.list_ballast().await.unwrap_or_default() {
            if need == Need::Client && index % 2 == 1 {
                continue;
            }
            if freed > bytes || self.remove(piece_id(index)).await.is_err() {
                break;
            }
            freed += size;
        }
        if freed > 0 {
            tracing::warn!(
                backend = self.name(),
                "the backend refuses writes and may be full, so ballast was given up"
            );
            self.ballast.pieces.store(0, SeqCst);
            self.ballast.starved.store(true, SeqCst);
        }
        freed > 0
    }

    /// Puts the pieces that a backend lacks which holds `stored` bytes of shares. With `look` false, it asks the
    /// backend only if something is known to be missing.
    pub(crate) async fn restore_ballast(self: &Arc<Self>, stored: u64, look: bool) {
        let mut failed = self.ballast.failed.lock().await;
        let wanted = self.pieces_for(stored);
        let is_due =
            self.ballast.pieces.load(SeqCst) < wanted as u64 && failed.is_none_or(|time| time.elapsed() >= PAUSE);
        if !look && !is_due {
            return;
        }
        let result = self.put_pieces(wanted).await;
        *failed = result.is_err().then(Instant::now);
        self.ballast.pieces.store(if result.is_ok() { wanted as u64 } else { 0 }, SeqCst);
        match result {
            Ok(()) => self.ballast.starved.store(false, SeqCst),
            // Another process may have given the pieces up.
            Err(Fault::Full(_)) => self.ballast.starved.store(true, SeqCst),
            Err(_) => {}
        }
    }

    async fn put_pieces(self: &Arc<Self>, wanted: i64) -> Result<(), Fault> {
        let mut present = Vec::new();
        let mut bytes = 0;
        for (index, size) in self.list_ballast().await? {
            // One that is too small was made for a lower quota.
            if index < wanted && size >= self.piece_bytes(index) {
                present.push(index);
                bytes += size;
            } else {
                self.remove(piece_id(index)).await?;
            }
        }
        self.ballast.bytes.store(bytes, SeqCst);
        // Upkeep's pieces first.
        let mut missing: Vec<_> = (0..wanted).filter(|index| !present.contains(index)).collect();
        missing.sort_by_key(|index| index % 2 == 0);
        for index in missing {
            // Random, so that a provider that compresses counts all of it.
            let mut piece = vec![0; self.piece_bytes(index) as usize];
            self.env.fill(&mut piece);
            self.put(&piece_id(index).path(&self.keys), piece.into()).await?;
            self.ballast.bytes.fetch_add(self.piece_bytes(index), SeqCst);
        }
        Ok(())
    }

    /// Whether the backend takes a new object, as it shows by taking one that holds nothing.
    pub(super) async fn takes_writes(&self) -> bool {
        self.put_unwatched(&piece_id(MOST_PIECES).path(&self.keys), vec![0].into()).await.is_ok()
    }
}

impl Pool {
    /// Makes room for a share of `bytes`, and for the entries that go with it, at each backend that has refused one.
    /// Returns whether they all had that much ballast; otherwise it stays.
    pub(crate) async fn give_up_ballast_for(&self, bytes: u64) -> bool {
        let bytes = bytes + SMALLEST;
        let refusing: Vec<_> = self.active.iter().filter(|backend| backend.refuses_writes()).collect();
        let has_enough = |pieces: &Result<Vec<(i64, u64)>, Fault>| {
            pieces.iter().flatten().map(|(_, size)| size).sum::<u64>() >= bytes
        };
        let can = !refusing.is_empty()
            && join_all(refusing.iter().map(|backend| backend.list_ballast())).await.iter().all(has_enough);
        can && !join_all(refusing.iter().map(|backend| backend.give_up_ballast(bytes, Need::Upkeep)))
            .await
            .contains(&false)
    }

    /// Runs a small write that the store cannot do without. If it fails, backends that refused it give up ballast.
    pub(crate) async fn with_ballast<T, F>(&self, bytes: usize, need: Need, write: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut result = write().await;
        for _ in 0..2 {
            if !matches!(result, Err(Error::Unavailable(_) | Error::Full(_))) {
                break;
            }
            let refusing = self.active.iter().filter(|backend| backend.refuses_writes());
            if !join_all(refusing.map(|backend| backend.give_up_ballast(bytes as u64, need))).await.contains(&true) {
                break;
            }
            result = write().await;
        }
        result
    }
}
