//! Content that has all arrived, and waits for its commit.

use std::sync::Arc;

use strew_dedup::Md5;

use super::{Upload, batch::Batch, packer::Place, runs::Runs};
use crate::{
    Error, Result,
    catalog::{Content, Tx},
    engine::Engine,
    memory::Permit,
    space::Room,
};

/// The last batch. It is stored only by the commit, so a small upload that fails its checksum leaves no trace.
pub(super) type Tail = (Batch, Place, Room, Option<Permit>);

/// The content of a finished [`Upload`], to be checked and then committed as an object or a part.
pub struct Staged {
    engine: Arc<Engine>,
    owner: String,
    size: u64,
    resumed_at: u64,
    md5: Option<Md5>,
    runs: Runs,
    tail: Tail,
    base: Option<Permit>,
    _alive: Arc<()>,
}

impl Staged {
    pub(super) fn new(upload: Upload, md5: Option<Md5>, tail: Tail) -> Self {
        let Upload { engine, owner, size, resumed_at, runs, base, alive, .. } = upload;
        Self { engine, owner, size, resumed_at, md5, runs, tail, base, _alive: alive }
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Its MD5, unless some of it was named rather than sent.
    pub fn md5(&self) -> Option<[u8; 16]> {
        self.md5.as_ref().map(Md5::finish)
    }

    /// Its ETag, without quotes. Without an MD5 it has a multipart upload's form, which clients do not check.
    pub fn etag(&self) -> String {
        hex::encode(self.digest()) + if self.md5.is_some() { "" } else { "-1" }
    }

    pub(crate) fn digest(&self) -> [u8; 16] {
        self.md5().unwrap_or_else(|| self.runs.digest(&self.tail.0.pieces()))
    }

    pub(crate) fn md5_state(&self) -> Option<Vec<u8>> {
        self.md5.as_ref().map(Md5::to_bytes)
    }

    pub(crate) fn resumed_at(&self) -> u64 {
        self.resumed_at
    }

    /// Stores what is left, and runs `work`, which must check that the content is live, in a commit.
    pub(crate) async fn commit<T, F>(mut self, owner: &str, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx, Content) -> Result<T> + Send + 'static,
    {
        if self.owner != owner {
            return Err(Error::Invalid("the content was uploaded for another user than the bucket's owner".into()));
        }
        let (batch, place, room, extra) = self.tail;
        let stored = batch.store(&self.engine, place, self.runs.hold.since, room).await?;
        drop((extra, self.base));
        self.runs.add(&self.engine, stored)?;
        self.runs.commit(&self.engine, work).await
    }
}
