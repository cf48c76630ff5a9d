//! The marker: an object that says which store a backend belongs to, and under which name. It keeps
//! an unmounted folder or a swapped bucket from being taken for an empty backend.
//!
//! The marker also locks out older releases. In format 2 the name in it ends in [`FORMAT_SUFFIX`].
//! A release of format 1 then takes it for the marker of another backend, and neither writes nor
//! deletes there. A marker that such a release could not read at all would not do, because its
//! repair would take that for damage and overwrite it.

use std::time::Duration;

use object_store::ObjectStoreExt;
use tokio::time::timeout;

use super::{Fault, layer::Inner};
use crate::{
    Result,
    keys::{Cipher, Keys},
    name::StoreId,
};

const PATH: &str = "strew-marker";
const MAGIC: &[u8] = b"STRM\x01";
/// Worded for the error message of an older release, which prints the name that it has found.
const FORMAT_SUFFIX: &str = ", in format 2, which needs a newer Strew";
/// The most bytes in a backend's name.
pub(crate) const NAME_BYTES: usize = 64;
/// The longest that a small request may take.
pub(super) const DEADLINE: Duration = Duration::from_secs(60);

/// Random, and new whenever a backend gets a new marker. An upgrade to format 2 changes only how
/// the salt is stored: see [`inverted`].
pub(super) type Salt = [u8; 16];

/// What reading a backend's marker has found.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Marker {
    Absent,
    /// The marker is damaged, or was written under another master key.
    Unreadable,
    /// A valid marker, though not necessarily of this store or this backend.
    Of {
        store: StoreId,
        name: String,
        salt: Salt,
        is_outdated: bool,
    },
}

/// Reads and writes the marker of one backend. These requests ignore the backend's health, because
/// their results decide it.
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
        // Read the whole object: a range request would fail on an empty one.
        let read = async {
            let object = self.objects.get(&PATH.into()).await?;
            if object.meta.size > 1024 {
                return Ok(Marker::Unreadable);
            }
            Ok(self
                .open(&object.bytes().await?)
                .unwrap_or(Marker::Unreadable))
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
        let stored_salt = inverted(salt);
        let mut body = [
            &self.store[..],
            self.name.as_bytes(),
            FORMAT_SUFFIX.as_bytes(),
        ]
        .concat();
        body.resize(self.store.len() + NAME_BYTES + FORMAT_SUFFIX.len(), 0);
        let tag = self.cipher(&stored_salt).seal(0, MAGIC, &mut body);
        let marker = [MAGIC, &stored_salt, &body, &tag].concat();
        let put = async {
            self.objects.put(&PATH.into(), marker.into()).await?;
            Ok(())
        };
        within_deadline(put).await
    }

    pub(super) async fn remove(&self) {
        let _ = timeout(DEADLINE, self.objects.delete(&PATH.into())).await;
    }

    /// Decrypts and parses a marker. `None` if it is not valid under this master key.
    fn open(&self, bytes: &[u8]) -> Option<Marker> {
        let (salt, sealed) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let mut sealed = sealed.to_vec();
        let (store, padded) = self
            .cipher(salt)
            .open(0, MAGIC, &mut sealed)?
            .split_first_chunk()?;
        let name = str::from_utf8(padded).ok()?.trim_end_matches('\0');
        let is_outdated = padded.len() == NAME_BYTES;
        if is_outdated {
            return Some(Marker::Of {
                store: *store,
                name: name.into(),
                salt: *salt,
                is_outdated,
            });
        }
        // The suffix of a later format stays on the name, which locks this release out in turn.
        let name = name.strip_suffix(FORMAT_SUFFIX).unwrap_or(name);
        Some(Marker::Of {
            store: *store,
            name: name.into(),
            salt: inverted(*salt),
            is_outdated,
        })
    }

    fn cipher(&self, salt: &Salt) -> Cipher {
        Cipher::new(&self.keys.derive("marker", salt))
    }
}

/// Format 2 stores the salt with every bit inverted. An upgraded marker thus keeps the salt that
/// the catalog knows it by, and still has a key of its own, which the fixed nonce requires.
fn inverted(salt: Salt) -> Salt {
    salt.map(|byte| !byte)
}

pub(super) async fn within_deadline<T>(
    request: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    timeout(DEADLINE, request)
        .await
        .unwrap_or_else(|_| Err(Fault::silent()))
}
