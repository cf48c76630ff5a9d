//! Room that Strew holds at each backend in order to give it up.
//!
//! Deleting takes a journal entry, so an account that is full at its provider could never be emptied. Providers say
//! "full" in too many ways to rely on, so ballast is given up whenever a backend that answers refuses a write that the
//! store cannot do without. From then on the backend is *starved*: it gets no data until its ballast is back.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use futures::TryStreamExt;
use tokio::{sync::Mutex, time::Instant};

use super::{Fault, ListedObject, named::Named};
use crate::{
    BackendOptions, Environment, Result, limits,
    name::{Kind, PackId},
};

/// The first four pieces have this size, and each further one twice that of the one before, up to `LARGEST`.
const SMALLEST: u64 = 64 << 10;
const LARGEST: u64 = 4 << 20;
/// The room for the journal entries that go with a pack.
pub(crate) const BALLAST_FOR_ENTRIES: u64 = SMALLEST;
const BASE_PIECES: i64 = 4;
const MOST_PIECES: i64 = 64;
/// The entries that free a store take a three-thousandth of its size.
const STORED_PER_BALLAST: u64 = 1024;
/// Of a full pack at k = 2. At most three quarters of a pack that is compacted are in use.
const LARGEST_SHARE: u64 = limits::PACK_BYTES as u64 / 2;
/// The least pause between two tries to put ballast back.
const PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Ballast {
    env: Environment,
    options: BackendOptions,
    objects: Named,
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

/// The name of a piece that no backend should have, so that the next [`Ballast::restore`] deletes it.
pub(super) fn unused_piece() -> PackId {
    piece_id(MOST_PIECES)
}

impl Ballast {
    pub(super) fn new(env: &Environment, options: &BackendOptions, objects: Named) -> Self {
        Self {
            env: env.clone(),
            options: options.clone(),
            objects,
            starved: AtomicBool::new(false),
            pieces: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            failed: Mutex::default(),
        }
    }

    /// The bytes that the backend lists now; 0 if it gives no listing.
    pub(crate) async fn listed_bytes(&self) -> u64 {
        self.list().await.iter().flatten().map(|(_, size)| size).sum()
    }

    pub(crate) fn is_starved(&self) -> bool {
        self.starved.load(SeqCst)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(SeqCst)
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
    async fn list(&self) -> Result<Vec<(i64, u64)>, Fault> {
        let objects = self.objects.list_pages(Kind::Ballast.folder()).try_concat().await?;
        let piece = |object: &ListedObject| Some((object.id?.seq, object.size.min(LARGEST)));
        let mut pieces: Vec<_> = objects.iter().filter_map(piece).collect();
        pieces.sort_unstable();
        Ok(pieces)
    }

    /// Deletes pieces of about `bytes` in all, and returns whether there were any.
    pub(crate) async fn give_up(&self, bytes: u64, need: Need) -> bool {
        let _one_at_a_time = self.failed.lock().await;
        let mut freed = 0;
        for (index, size) in self.list().await.unwrap_or_default() {
            if need == Need::Client && index % 2 == 1 {
                continue;
            }
            if freed > bytes || self.objects.delete(piece_id(index)).await.is_err() {
                break;
            }
            freed += size;
        }
        if freed > 0 {
            tracing::warn!(
                backend = self.options.name,
                "the backend refuses writes and may be full, so ballast was given up"
            );
            self.pieces.store(0, SeqCst);
            self.starved.store(true, SeqCst);
        }
        freed > 0
    }

    /// Puts the pieces that a backend lacks which holds `stored` bytes of shares. With `look` false, it asks the
    /// backend only if something is known to be missing.
    pub(crate) async fn restore(&self, stored: u64, look: bool) {
        let mut failed = self.failed.lock().await;
        let wanted = self.pieces_for(stored);
        let is_due = self.pieces.load(SeqCst) < wanted as u64 && failed.is_none_or(|time| time.elapsed() >= PAUSE);
        if !look && !is_due {
            return;
        }
        let result = self.put_pieces(wanted).await;
        *failed = result.is_err().then(Instant::now);
        self.pieces.store(if result.is_ok() { wanted as u64 } else { 0 }, SeqCst);
        match result {
            Ok(()) => self.starved.store(false, SeqCst),
            // Another process may have given the pieces up.
            Err(Fault::Full(_)) => self.starved.store(true, SeqCst),
            Err(_) => {}
        }
    }

    async fn put_pieces(&self, wanted: i64) -> Result<(), Fault> {
        let mut present = Vec::new();
        let mut bytes = 0;
        for (index, size) in self.list().await? {
            // One that is too small was made for a lower quota.
            if index < wanted && size >= self.piece_bytes(index) {
                present.push(index);
                bytes += size;
            } else {
                self.objects.delete(piece_id(index)).await?;
            }
        }
        self.bytes.store(bytes, SeqCst);
        // Upkeep's pieces first.
        let mut missing: Vec<_> = (0..wanted).filter(|index| !present.contains(index)).collect();
        missing.sort_by_key(|index| index % 2 == 0);
        for index in missing {
            // Random, so that a provider that compresses counts all of it.
            let mut piece = vec![0; self.piece_bytes(index) as usize];
            self.env.fill(&mut piece);
            self.objects.put(piece_id(index), piece.into()).await?;
            self.bytes.fetch_add(self.piece_bytes(index), SeqCst);
        }
        Ok(())
    }
}
