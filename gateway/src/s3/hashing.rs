//! Computes the hashes of a request's body while it arrives.

use std::mem;

use ring::digest::Context;
use tokio::task::JoinHandle;

use super::{
    checksum::Hasher,
    error::{Result, refusal},
    guards::chunked::{Piece, SignatureChain},
};

/// A body up to this size is hashed where it arrives, which takes less time than handing it to
/// another thread.
const SMALL_BYTES: u64 = 64 << 10;
const BATCH_BYTES: usize = 512 << 10;
const BATCH_PIECES: usize = 256;

#[derive(Default)]
pub struct Hashes {
    pub checksum: Option<Hasher>,
    pub sha256: Option<Context>,
    pub chain: Option<SignatureChain>,
}

impl Hashes {
    fn update(&mut self, piece: &Piece) -> Result {
        if let Piece::Data(data) = piece {
            self.checksum
                .iter_mut()
                .for_each(|checksum| checksum.update(data));
            self.sha256
                .iter_mut()
                .for_each(|sha256| sha256.update(data));
        }
        self.chain
            .as_mut()
            .map_or(Ok(()), |chain| chain.update(piece))
    }
}

/// Hashes a body as it arrives. SHA runs on a blocking thread, one batch at a time, while the next
/// batch is received. A CRC is as fast as memory, so it runs inline.
pub struct Hashing {
    /// Empty while `task` owns the hashes.
    hashes: Hashes,
    task: Option<JoinHandle<Result<Hashes>>>,
    inline: bool,
    batch: Vec<Piece>,
    batch_bytes: usize,
}

impl Hashing {
    pub fn new(hashes: Hashes, size: Option<u64>) -> Self {
        let Hashes {
            checksum,
            sha256,
            chain,
        } = &hashes;
        let cheap = sha256.is_none()
            && chain.is_none()
            && checksum
                .as_ref()
                .is_none_or(|hasher| hasher.algorithm.is_crc());
        let inline = cheap || size.is_some_and(|size| size <= SMALL_BYTES);
        Self {
            hashes,
            task: None,
            inline,
            batch: Vec::new(),
            batch_bytes: 0,
        }
    }

    pub async fn push(&mut self, piece: Piece) -> Result {
        if self.inline {
            return self.hashes.update(&piece);
        }
        if let Piece::Data(data) = &piece {
            self.batch_bytes += data.len();
        }
        self.batch.push(piece);
        if self.batch_bytes >= BATCH_BYTES || self.batch.len() >= BATCH_PIECES {
            self.send().await
        } else {
            Ok(())
        }
    }

    async fn send(&mut self) -> Result {
        let mut hashes = self.join().await?;
        let batch = mem::take(&mut self.batch);
        self.batch_bytes = 0;
        let work = move || {
            batch
                .iter()
                .try_for_each(|piece| hashes.update(piece))
                .map(|()| hashes)
        };
        self.task = Some(tokio::task::spawn_blocking(work));
        Ok(())
    }

    async fn join(&mut self) -> Result<Hashes> {
        match self.task.take() {
            Some(task) => task
                .await
                .map_err(|_| refusal!(InternalError, "hashing the body failed"))?,
            None => Ok(mem::take(&mut self.hashes)),
        }
    }

    pub async fn finish(mut self) -> Result<Hashes> {
        if !self.batch.is_empty() {
            self.send().await?;
        }
        self.join().await
    }
}
