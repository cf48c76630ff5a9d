//! The object that says whose a backend is, so that an unmounted folder or a swapped bucket is not taken for empty.
//!
//! Versions 1 and 2 say the same. A release of format 1 cannot read version 2, so it takes the backend for down and
//! neither writes nor deletes there.

use object_store::ObjectStoreExt;
use tokio::time::timeout;

use std::time::Duration;

use super::{Fault, layer::Inner};
use crate::{
    Result,
    keys::{Cipher, Keys},
    name::StoreId,
};

const PATH: &str = "strew-marker";
const MAGIC: &[u8] = b"STRM";
const VERSION: u8 = 2;
/// Names are padded to this many bytes.
pub(crate) const NAME_BYTES: usize = 64;
/// The longest that a small request may take.
pub(super) const DEADLINE: Duration = Duration::from_secs(60);

/// Random, and new whenever a backend is marked anew.
pub(super) type Salt = [u8; 16];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Marker {
    Absent,
    Unreadable,
    Of { store: StoreId, name: String, salt: Salt, is_outdated: bool },
}

/// The marker of one backend. Its requests do not depend on the backend's health, since they decide it.
#[derive(Clone)]
pub(super) struct MarkerFile {
    pub(super) objects: Inner,
    pub(super) keys: Keys,
    /// What the marker should say: the store, and the backend's name.
    pub(super) store: StoreId,
    pub(super) name: String,
}

impl MarkerFile {
    pub(super) async fn read(&self) -> Result<Marker, Fault> {
        // Whole and not by range, which an empty object would answer with an error.
        let read = async {
            let object = self.objects.get(&PATH.into()).await?;
            if object.meta.size > 1024 {
                return Ok(Marker::Unreadable);
            }
            Ok(self.open(&object.bytes().await?).unwrap_or(Marker::Unreadable))
        };
        match within_deadline(read).await {
            Err(Fault::Absent) => Ok(Marker::Absent),
            marker => marker,
        }
    }

    pub(super) async fn exists(&self) -> bool {
        self.objects.head(&PATH.into()).await.is_ok()
    }

    pub(super) async fn write(&self, salt: Salt) -> Result<(), Fault> {
        let header = [MAGIC, &[VERSION]].concat();
        let mut body = [&self.store[..], self.name.as_bytes()].concat();
        body.resize(self.store.len() + NAME_BYTES, 0);
        let tag = self.cipher(&salt).seal(nonce(VERSION), &header, &mut body);
        let marker = [&header[..], &salt, &body, &tag].concat();
        within_deadline(async { Ok(self.objects.put(&PATH.into(), marker.into()).await.map(drop)?) }).await
    }

    pub(super) async fn remove(&self) {
        let _ = timeout(DEADLINE, self.objects.delete(&PATH.into())).await;
    }

    fn open(&self, bytes: &[u8]) -> Option<Marker> {
        let (header, rest) = bytes.split_at_checked(MAGIC.len() + 1)?;
        let &[version @ 1..=VERSION] = header.strip_prefix(MAGIC)? else { return None };
        let (salt, sealed) = rest.split_first_chunk()?;
        let mut sealed = sealed.to_vec();
        let (store, name) = self.cipher(salt).open(nonce(version), header, &mut sealed)?.split_first_chunk()?;
        let name = str::from_utf8(name).ok()?.trim_end_matches('\0').to_owned();
        Some(Marker::Of { store: *store, name, salt: *salt, is_outdated: version < VERSION })
    }

    fn cipher(&self, salt: &Salt) -> Cipher {
        Cipher::new(&self.keys.derive("marker", salt))
    }
}

/// An upgraded marker keeps its salt, and so its key. Each version therefore needs a nonce of its own.
fn nonce(version: u8) -> u64 {
    u64::from(version) - 1
}

pub(super) async fn within_deadline<T>(request: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    timeout(DEADLINE, request).await.unwrap_or_else(|_| Err(Fault::silent()))
}
