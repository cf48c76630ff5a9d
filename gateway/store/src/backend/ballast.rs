//! Ballast: filler files that Strew keeps at each backend, and deletes when it needs the room.
//!
//! Deleting takes a journal entry, so without ballast an account that is full at its provider could
//! never be emptied. Providers say "full" in too many ways to rely on, so ballast is given up
//! whenever a backend that answers refuses a write that the store cannot do without. From then on
//! the backend is *starved*: it gets no data until its ballast is back.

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

/// The first [`BASE_PIECES`] pieces of ballast have this size. Each further piece is twice as large
/// as the one before, up to [`LARGEST_PIECE`].
const SMALLEST_PIECE: u64 = 64 << 10;
const LARGEST_PIECE: u64 = 4 << 20;
/// The room for the journal entries that go with a pack.
pub(crate) const BALLAST_FOR_ENTRIES: u64 = SMALLEST_PIECE;
/// The number of pieces that every backend has, however little it stores.
const BASE_PIECES: i64 = 4;
const MAX_PIECES: i64 = 64;
/// A backend gets one byte of ballast for this many bytes of shares. That is ample: the journal
/// entries that delete everything take about a three-thousandth of the store's size.
const STORED_PER_BALLAST: u64 = 1024;
const STORED_PER_SPARING_BALLAST: u64 = 128;
/// The size of a share of a full pack at k = 2. Compaction writes at most three quarters of that,
/// because it only takes packs that are at most three quarters in use.
const LARGEST_SHARE: u64 = limits::PACK_BYTES as u64 / 2;
/// The least pause between two tries to put ballast back.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The ballast of one backend.
pub(crate) struct Ballast {
    env: Environment,
    options: BackendOptions,
    objects: Named,
    /// Ballast was given up, or could not be put back because the backend is full.
    starved: AtomicBool,
    /// How many pieces the backend had after the last successful restore; 0 if it has to be listed
    /// again.
    pieces: AtomicU64,
    /// The bytes of ballast at the backend, as of the last restore.
    bytes: AtomicU64,
    /// When putting pieces back last failed. The lock is held while pieces are put or deleted.
    last_failure: Mutex<Option<Instant>>,
}

/// On whose behalf ballast is given up.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// A client's request may use only the even-numbered pieces. Otherwise clients' deletions could
    /// use up all ballast and leave none for gc, which is what really frees room.
    Client,
    /// Upkeep may use every piece.
    Upkeep,
}

/// How much a restore of the ballast does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Restore {
    /// It lists the backend, and puts back what is missing.
    Always,
    /// The same, if pieces are known to be missing and no try has failed within [`RETRY_PAUSE`].
    IfLacking,
    /// Like `IfLacking`, while clients need the line: the ballast for compaction grows only by a
    /// byte for each [`STORED_PER_SPARING_BALLAST`] stored.
    Sparingly,
}

fn piece_id(index: i64) -> PackId {
    PackId::new(Kind::Ballast, index, 0, 0)
}

/// The name of a piece that no backend should have, so that the next [`Ballast::restore`] deletes
/// it.
pub(super) fn unused_piece() -> PackId {
    piece_id(MAX_PIECES)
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
            last_failure: Mutex::default(),
        }
    }

    /// The bytes of ballast that a listing of the backend shows now; 0 if the listing fails.
    pub(crate) async fn listed_bytes(&self) -> u64 {
        self.list()
            .await
            .iter()
            .flatten()
            .map(|(_, size)| size)
            .sum()
    }

    pub(crate) fn is_starved(&self) -> bool {
        self.starved.load(SeqCst)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(SeqCst)
    }

    fn piece_bytes(&self, index: i64) -> u64 {
        let smallest = self.options.quota.map_or(SMALLEST_PIECE, |quota| {
            (quota / 512).clamp(1, SMALLEST_PIECE)
        });
        (smallest << (index + 1 - BASE_PIECES).clamp(0, 16)).min(LARGEST_PIECE)
    }

    /// How many pieces a backend should have when it holds `stored` bytes of shares.
    fn pieces_for(&self, stored: u64, how: Restore) -> i64 {
        // Where a quota or a disk tells the free space, `space` keeps a reserve for compaction. Any
        // other backend needs enough ballast to serve as that reserve.
        let has_reserve = self.options.quota.is_some() || self.options.folder.is_some();
        let for_compaction = if has_reserve {
            0
        } else if how == Restore::Sparingly {
            (stored / STORED_PER_SPARING_BALLAST).min(LARGEST_SHARE / 4 * 3)
        } else {
            stored.min(LARGEST_SHARE) / 4 * 3
        };
        let wanted = (stored / STORED_PER_BALLAST).max(for_compaction);
        let is_enough =
            |count| (0..count).map(|index| self.piece_bytes(index)).sum::<u64>() >= wanted;
        (BASE_PIECES..MAX_PIECES)
            .find(|&count| is_enough(count))
            .unwrap_or(MAX_PIECES)
    }

    /// Each piece's index and size, in order.
    async fn list(&self) -> Result<Vec<(i64, u64)>, Fault> {
        let objects = self
            .objects
            .list_pages(Kind::Ballast.folder())
            .try_concat()
            .await?;
        let piece = |object: &ListedObject| Some((object.id?.seq, object.size.min(LARGEST_PIECE)));
        let mut pieces: Vec<_> = objects.iter().filter_map(piece).collect();
        pieces.sort_unstable();
        Ok(pieces)
    }

    /// Deletes pieces until more than `bytes` are freed or none is left, and returns whether any
    /// was deleted. If so, the backend is starved.
    pub(crate) async fn give_up(&self, bytes: u64, need: Need) -> bool {
        let _one_at_a_time = self.last_failure.lock().await;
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

    /// Puts back the pieces that are missing, for a backend that holds `stored` bytes of shares.
    pub(crate) async fn restore(&self, stored: u64, how: Restore) {
        let mut last_failure = self.last_failure.lock().await;
        let wanted = self.pieces_for(stored, how);
        let is_due = self.pieces.load(SeqCst) < wanted as u64
            && last_failure.is_none_or(|time| time.elapsed() >= RETRY_PAUSE);
        if how != Restore::Always && !is_due {
            return;
        }
        let most = self.pieces_for(stored, Restore::Always);
        let result = self.put_pieces(wanted, most).await;
        *last_failure = result.is_err().then(Instant::now);
        self.pieces
            .store(if result.is_ok() { wanted as u64 } else { 0 }, SeqCst);
        match result {
            Ok(()) => self.starved.store(false, SeqCst),
            // Another process may have given the pieces up.
            Err(Fault::Full(_)) => self.starved.store(true, SeqCst),
            Err(_) => {}
        }
    }

    /// Makes the backend hold the first `wanted` pieces, and none beyond the first `most`.
    async fn put_pieces(&self, wanted: i64, most: i64) -> Result<(), Fault> {
        let mut present = Vec::new();
        let mut bytes = 0;
        for (index, size) in self.list().await? {
            // A piece that is too small was made under a lower quota, and is replaced.
            if index < most && size >= self.piece_bytes(index) {
                present.push(index);
                bytes += size;
            } else {
                self.objects.delete(piece_id(index)).await?;
            }
        }
        self.bytes.store(bytes, SeqCst);
        // The odd-numbered pieces, which only upkeep may use, are put back first.
        let mut missing: Vec<_> = (0..wanted)
            .filter(|index| !present.contains(index))
            .collect();
        missing.sort_by_key(|index| index % 2 == 0);
        for index in missing {
            // Random bytes, so that a provider that compresses still counts the whole piece.
            let mut piece = vec![0; self.piece_bytes(index) as usize];
            self.env.fill(&mut piece);
            self.objects.put(piece_id(index), piece.into()).await?;
            self.bytes.fetch_add(self.piece_bytes(index), SeqCst);
        }
        Ok(())
    }
}
