//! Computes the hashes of a request's body while it arrives.

use ring::digest::Context;
use tokio::task::JoinHandle;

use super::{
    checksum::Hasher,
    error::{Result, refusal},
    guards::chunked::{Piece, SignatureChain},
};

/// A piece up to this size is hashed where it arrives, which takes less time than handing it to
/// another thread.
const SMALL_BYTES: usize = 48 << 10;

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

/// Hashes a body as it arrives. SHA runs on a blocking thread while the next piece is received. No
/// more than that one piece is kept, since each piece keeps a buffer of the connection allocated.
pub struct Hashing {
    /// `None` while `task` owns the hashes.
    hashes: Option<Box<Hashes>>,
    task: Option<JoinHandle<Result<Box<Hashes>>>>,
    /// A CRC is as fast as memory.
    is_cheap: bool,
}

impl Hashing {
    pub fn new(hashes: Hashes) -> Self {
        let is_crc = |hasher: &Hasher| hasher.algorithm.is_crc();
        Self {
            is_cheap: hashes.sha256.is_none()
                && hashes.chain.is_none()
                && hashes.checksum.as_ref().is_none_or(is_crc),
            hashes: Some(Box::new(hashes)),
            task: None,
        }
    }

    pub async fn push(&mut self, piece: Piece) -> Result {
        let mut hashes = self.join().await?;
        if !self.is_cheap && matches!(&piece, Piece::Data(data) if data.len() > SMALL_BYTES) {
            let work = move || hashes.update(&piece).map(|()| hashes);
            self.task = Some(tokio::task::spawn_blocking(work));
        } else {
            hashes.update(&piece)?;
            self.hashes = Some(hashes);
        }
        Ok(())
    }

    async fn join(&mut self) -> Result<Box<Hashes>> {
        let failed = || refusal!(InternalError, "hashing the body failed");
        match self.task.take() {
            Some(task) => task.await.map_err(|_| failed())?,
            None => self.hashes.take().ok_or_else(failed),
        }
    }

    pub async fn finish(mut self) -> Result<Box<Hashes>> {
        self.join().await
    }
}
