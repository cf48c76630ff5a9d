//! Keeps a transfer's bytes on the local disk while its client is slow, so that they take no memory.
//!
//! A spool's files have no name, so they vanish with the process. They are sealed in blocks, under a
//! key that only this process has.

use std::{
    collections::VecDeque,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use tokio::sync::Semaphore;

use super::{Budget, Holder, Permit};
use crate::{Environment, Error, Result, host};

/// The bytes that are sealed together. A spool keeps less than this in memory.
pub(crate) const SPOOL_BLOCK: usize = 4 << 10;
const SEALED_BLOCK: usize = SPOOL_BLOCK + 16;
/// The blocks of one write.
const BLOCKS_AT_ONCE: usize = 16;
/// The most threads that wait for the disk on behalf of spools.
const THREADS: usize = 4;
/// With less than this free, the disk is left to the catalog.
const MIN_FREE_BYTES: u64 = 256 << 20;

/// What the spools of a process share.
pub(crate) struct Spools {
    env: Environment,
    folder: PathBuf,
    key: LessSafeKey,
    room: Budget,
    threads: Semaphore,
    next_file: AtomicU64,
    /// Whether the last write failed. Only the first failure in a row is logged.
    is_failing: AtomicBool,
}

/// Bytes that come out in the order in which they went in.
pub(crate) struct Spool {
    spools: Arc<Spools>,
    holder: Holder,
    /// Oldest first. Each has unread blocks.
    files: VecDeque<SpoolFile>,
    /// The newest bytes, which do not fill a block.
    tail: Vec<u8>,
}

struct SpoolFile {
    blocks: Arc<Blocks>,
    /// The numbers of the blocks that are written and not read yet.
    unread: Range<u32>,
    /// Cleared by a write that did not succeed, so that no nonce is used twice.
    may_grow: bool,
    room: Vec<Permit>,
}

/// A file of sealed blocks.
struct Blocks {
    file: File,
    /// Unique in the process. With the number of a block, it makes the nonce.
    number: u64,
}

impl Spools {
    /// Spools in `folder`, of at most `room` bytes together.
    pub(crate) fn new(env: &Environment, folder: &Path, room: usize) -> Arc<Self> {
        let key = UnboundKey::new(&AES_256_GCM, &env.random::<32>());
        Arc::new(Self {
            env: env.clone(),
            folder: folder.to_owned(),
            key: LessSafeKey::new(key.expect("the key has the cipher's length")),
            room: Budget::shared(room),
            threads: Semaphore::new(THREADS),
            next_file: AtomicU64::new(0),
            is_failing: AtomicBool::new(false),
        })
    }

    /// An empty spool. It has no file until it holds a whole block.
    pub(crate) fn open(self: &Arc<Self>, holder: Holder) -> Spool {
        Spool {
            spools: self.clone(),
            holder,
            files: VecDeque::new(),
            tail: Vec::new(),
        }
    }

    async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let _thread = self.threads.acquire().await;
        let spools = self.clone();
        let done = self.env.blocking(move || work(&spools)).await;
        done.map_err(io::Error::other)?
    }

    fn create(&self) -> io::Result<Arc<Blocks>> {
        let is_full = host::free_bytes(&self.folder).is_some_and(|free| free < MIN_FREE_BYTES);
        if is_full && !self.env.is_simulated() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(Arc::new(Blocks {
            file: tempfile::tempfile_in(&self.folder)?,
            number: self.next_file.fetch_add(1, Relaxed),
        }))
    }

    /// Writes the whole blocks of `data` from block `first` on, and returns the bytes after them.
    fn write(&self, blocks: &Blocks, first: u32, data: &[Bytes]) -> io::Result<Vec<u8>> {
        let mut next = first;
        let mut unwritten = first;
        let mut sealed = Vec::with_capacity(BLOCKS_AT_ONCE * SEALED_BLOCK);
        let mut block = Vec::with_capacity(SEALED_BLOCK);
        for mut bytes in data.iter().map(|bytes| &bytes[..]) {
            while let Some((start, rest)) = bytes.split_at_checked(SPOOL_BLOCK - block.len()) {
                block.extend_from_slice(start);
                bytes = rest;
                self.key
                    .seal_in_place_append_tag(blocks.nonce(next), Aad::empty(), &mut block)
                    .map_err(|_| io::ErrorKind::InvalidInput)?;
                sealed.append(&mut block);
                next += 1;
                if sealed.len() == BLOCKS_AT_ONCE * SEALED_BLOCK {
                    blocks.file.write_all_at(&sealed, offset(unwritten))?;
                    sealed.clear();
                    unwritten = next;
                }
            }
            block.extend_from_slice(bytes);
        }
        blocks.file.write_all_at(&sealed, offset(unwritten))?;
        block.shrink_to_fit();
        Ok(block)
    }

    fn read(&self, blocks: &Blocks, numbers: Range<u32>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; numbers.len() * SEALED_BLOCK];
        blocks
            .file
            .read_exact_at(&mut bytes, offset(numbers.start))?;
        for (index, number) in numbers.clone().enumerate() {
            let start = index * SEALED_BLOCK;
            let block = &mut bytes[start..start + SEALED_BLOCK];
            self.key
                .open_in_place(blocks.nonce(number), Aad::empty(), block)
                .map_err(|_| io::Error::other("a block is not as it was written"))?;
            bytes.copy_within(start..start + SPOOL_BLOCK, index * SPOOL_BLOCK);
        }
        bytes.truncate(numbers.len() * SPOOL_BLOCK);
        Ok(bytes)
    }
}

fn offset(block: u32) -> u64 {
    u64::from(block) * SEALED_BLOCK as u64
}

impl Blocks {
    fn nonce(&self, block: u32) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&self.number.to_be_bytes());
        nonce[8..].copy_from_slice(&block.to_be_bytes());
        Nonce::assume_unique_for_key(nonce)
    }
}

impl Spool {
    pub(crate) fn len(&self) -> usize {
        let blocks: usize = self.files.iter().map(|file| file.unread.len()).sum();
        blocks * SPOOL_BLOCK + self.tail.len()
    }

    /// Appends all of `data` and returns true or, if the disk cannot take it, none of it.
    pub(crate) async fn push(&mut self, data: Vec<Bytes>) -> bool {
        let bytes = self.tail.len() + data.iter().map(Bytes::len).sum::<usize>();
        if bytes < SPOOL_BLOCK {
            self.tail.reserve_exact(bytes - self.tail.len());
            data.iter().for_each(|it| self.tail.extend_from_slice(it));
            return true;
        }
        let count = bytes / SPOOL_BLOCK;
        let Some(room) = (self.spools.room).try_take_for(self.holder, count * SEALED_BLOCK) else {
            return false;
        };
        let written = self.write(data, count as u32, room).await;
        let was_failing = self.spools.is_failing.swap(written.is_err(), Relaxed);
        if let (Err(error), false) = (&written, was_failing) {
            tracing::warn!(
                folder = %self.spools.folder.display(),
                %error,
                "cannot spool; slow uploads keep their memory, and slow downloads fetch twice"
            );
        }
        written.is_ok()
    }

    /// Writes the tail and `data`, which together make `count` whole blocks and a new tail.
    async fn write(&mut self, mut data: Vec<Bytes>, count: u32, room: Permit) -> io::Result<()> {
        data.insert(0, Bytes::copy_from_slice(&self.tail));
        // A file that is being read takes no more, so that it comes to an end and frees its room.
        let last = self.files.back_mut();
        let Some(last) = last.filter(|last| last.may_grow && last.unread.start == 0) else {
            let create = self.spools.on_disk(move |spools| {
                let blocks = spools.create()?;
                Ok((spools.write(&blocks, 0, &data)?, blocks))
            });
            let (tail, blocks) = create.await?;
            self.tail = tail;
            self.files.push_back(SpoolFile {
                blocks,
                unread: 0..count,
                may_grow: true,
                room: vec![room],
            });
            return Ok(());
        };
        let blocks = last.blocks.clone();
        let first = last.unread.end;
        last.may_grow = false;
        let write = move |spools: &Spools| spools.write(&blocks, first, &data);
        self.tail = self.spools.on_disk(write).await?;
        last.may_grow = true;
        last.unread.end += count;
        last.room.push(room);
        Ok(())
    }

    /// Takes the oldest bytes: at most `most` or one block, and none only if the spool is empty.
    pub(crate) async fn pop(&mut self, most: usize) -> Result<Vec<u8>> {
        let Some(first) = self.files.front_mut() else {
            return Ok(std::mem::take(&mut self.tail));
        };
        let count = (most / SPOOL_BLOCK).clamp(1, first.unread.len()) as u32;
        let numbers = first.unread.start..first.unread.start + count;
        let blocks = first.blocks.clone();
        let read = move |spools: &Spools| spools.read(&blocks, numbers);
        let bytes = self.spools.on_disk(read).await.map_err(|error| {
            tracing::error!(folder = %self.spools.folder.display(), %error, "cannot read a spool");
            Error::Busy("the gateway's disk lost part of a paused transfer".into())
        })?;
        first.unread.start += count;
        self.files.pop_front_if(|file| file.unread.is_empty());
        Ok(bytes)
    }
}
