//! The chunk cache: entries named by fingerprint, kept on local disk within a fixed size.
//!
//! Entries are appended to segment files, so a batch costs one write, and are evicted a segment at a time (see
//! [`queues`]). Nothing is synced and nothing is checked here: the caller seals every entry and verifies what comes
//! back, so whatever a crash or a bad disk leaves behind is a miss.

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

use self::{index::Index, queues::Queues};

/// An entry's name.
type Id = [u8; 20];
/// An entry to store: its name, and its bytes in two pieces, so that the caller need not join them.
type Entry<'a> = (Id, &'a [u8], &'a [u8]);

pub(crate) struct Cache {
    dir: PathBuf,
    /// Never locked across I/O, so look-ups do not wait for the disk.
    index: Arc<Mutex<Index>>,
    /// Whoever holds it may write and evict. Taken before `index`.
    queues: Mutex<Queues>,
    /// The folder itself, locked against other processes.
    _lock: File,
}

impl Cache {
    /// Opens the cache in `dir` and shrinks it to `size`. There is none if another process holds the folder, or if
    /// `size` is 0, which empties it.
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
        Ok((size > 0).then(|| Self { dir: dir.to_owned(), index, queues, _lock: lock }))
    }

    /// Whether [`get`](Self::get) is likely to hit. Touches no file, and does not count as a use.
    pub(crate) fn contains(&self, id: &Id) -> bool {
        self.index.lock().contains(id)
    }

    /// Appends the entry to `out`, which a miss leaves as it was. Blocks.
    pub(crate) fn get(&self, id: &Id, out: &mut Vec<u8>) -> bool {
        loop {
            let Some(place) = self.index.lock().touch(id) else { return false };
            if segment::read(&self.dir, place, out).is_ok() {
                return true;
            }
            // If the entry is no longer at that place, eviction moved it under us: look again.
            if self.index.lock().remove_at(id, place) {
                return false;
            }
        }
    }

    /// Stores the entries that are not here yet, as far as the disk allows. Blocks.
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
