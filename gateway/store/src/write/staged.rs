//! Content that has all arrived, and waits for its commit.

use std::sync::Arc;

use strew_dedup::Md5;

use super::{WritePath, batch::Batch, content::ContentBuilder, packer::Origin};
use crate::{Error, Result, catalog::Tx, memory::Permit, model::Content, space::Reservation};

/// The last batch. It is stored only by the commit, so a small upload that fails its checksum leaves no trace.
pub(super) type Tail = (Batch, Origin, Reservation, Option<Permit>);

/// The content of a finished [`Upload`](crate::Upload), to be checked and then committed as an object or a part.
pub struct Staged {
    pub(super) writes: Arc<WritePath>,
    pub(super) owner: String,
    pub(super) size: u64,
    pub(super) resumed_at: u64,
    pub(super) md5: Option<Md5>,
    pub(super) runs: ContentBuilder,
    pub(super) tail: Tail,
    pub(super) base: Option<Permit>,
    pub(super) _alive: Arc<()>,
}

impl Staged {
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
        let stored = batch.store(&self.writes, place, self.runs.hold.since, room).await?;
        drop((extra, self.base));
        self.runs.add(&self.writes, stored)?;
        self.runs.commit(&self.writes, work).await
    }
}
