//! The chunk cache: entries named by fingerprint, kept on local disk within a fixed size.
//!
//! Entries are appended to segment files, so a batch costs one write, and are evicted a segment at
//! a time (see [`queues`]). Nothing is synced and nothing is checked here: the caller seals every
//! entry and verifies what comes back, so whatever a crash or a bad disk leaves behind is a miss.
//!
//! # Why not `foyer`
//!
//! Tried with 64 KiB entries, the disk cache of `foyer` 0.22 fell short of what this one promises:
//!
//! - A scan must not displace what is in use. In a cache of 64 MiB, of 256 entries that were read
//!   repeatedly, none outlived a scan of 128 MiB there, and all do here. `foyer` applies S3-FIFO
//!   only to its cache in memory.
//! - `cache.size` is a limit. Filled at 64 MiB and reopened at 16 MiB, `foyer` kept 64 MiB on disk.
//! - Processes may share a `data_dir`, and `foyer` does not lock its folder. It also holds every
//!   file open, which takes 512 descriptors for 8 GiB.

mod entry;
mod erase;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod index;
mod queues;
mod segment;
#[cfg(test)]
mod tests;

use std::{
    fs::{File, TryLockError},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use self::{
    entry::{Entry, Id},
    index::Index,
    queues::Queues,
};

pub(crate) struct Cache {
    dir: PathBuf,
    /// Never locked across I/O, so look-ups do not wait for the disk.
    index: Arc<Mutex<Index>>,
    /// Only the holder of this lock writes or evicts. It is taken before the lock on `index`.
    queues: Mutex<Queues>,
    /// The folder itself, locked against other processes.
    _lock: File,
}

impl Cache {
    /// Opens the cache in `dir` and shrinks it to `size`. Returns `None` if another process has
    /// locked the folder, or if `size` is 0, which deletes every entry.
    pub(crate) fn open(dir: &Path, size: u64) -> io::Result<Option<Self>> {
        if size == 0 && !dir.exists() {
            return Ok(None);
        }
        segment::create_folder(dir)?;
        let lock = File::open(dir)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        let index = Arc::<Mutex<Index>>::default();
        let queues = Mutex::new(Queues::load(dir, size, index.clone())?);
        Ok((size > 0).then(|| Self {
            dir: dir.to_owned(),
            index,
            queues,
            _lock: lock,
        }))
    }

    /// Whether [`get`](Self::get) is likely to hit. Touches no file, and does not count as a use.
    pub(crate) fn contains(&self, id: &Id) -> bool {
        self.index.lock().contains(id)
    }

    /// Appends the entry to `out` and returns true, or leaves `out` as it was on a miss. Blocks on
    /// the disk.
    pub(crate) fn get(&self, id: &Id, out: &mut Vec<u8>) -> bool {
        loop {
            let Some(location) = self.index.lock().touch(id) else {
                return false;
            };
            if segment::read(&self.dir, location, out).is_ok() {
                return true;
            }
            // The read failed. If the index now gives another location, eviction moved the entry
            // meanwhile: try there.
            if self.index.lock().remove_at(id, location) {
                return false;
            }
        }
    }

    /// Stores the entries that are not here yet, as far as the disk allows. Blocks on the disk.
    pub(crate) fn put_many(&self, entries: &[Entry<'_>]) {
        self.queues.lock().admit(entries);
    }

    /// Forgets an entry that failed verification, so that a good copy can take its place.
    pub(crate) fn remove(&self, id: &Id) {
        self.index.lock().remove(id);
    }

    /// The length of all the cache's files.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.index.lock().file_bytes
    }
}
