//! The object that says whose a backend is, so that an unmounted folder or a swapped bucket is not taken for empty.

use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectStoreExt, path::Path};
use tokio::time::timeout;

use super::{Backend, DEADLINE, Fault};
use crate::{
    keys::Cipher,
    pack::{Kind, PackId},
};

const NAME: &str = "strew-marker";
const MAGIC: &[u8] = b"STRM\x01";
/// Names are padded to this many bytes.
pub(super) const NAME_BYTES: usize = 64;

pub(crate) type StoreId = [u8; 16];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Marker {
    Absent,
    Unreadable,
    Of { store: StoreId, name: String, salt: [u8; 16] },
}

impl Backend {
    pub(crate) async fn read_marker(&self) -> Result<Marker, Fault> {
        // Whole and not by range, which an empty object would answer with an error.
        let read = async {
            let object = self.options.store.get(&NAME.into()).await?;
            if object.meta.size > 1024 {
                return Ok(Marker::Unreadable);
            }
            Ok(self.open_marker(&object.bytes().await?).unwrap_or(Marker::Unreadable))
        };
        match timeout(DEADLINE, read).await.unwrap_or_else(|_| Err(Fault::Failed("it does not answer".into()))) {
            Err(Fault::Absent) => Ok(Marker::Absent),
            marker => marker,
        }
    }

    fn open_marker(&self, bytes: &[u8]) -> Option<Marker> {
        let (salt, sealed) = bytes.strip_prefix(MAGIC)?.split_first_chunk::<16>()?;
        let mut sealed = sealed.to_vec();
        let (store, name) = self.marker_cipher(salt).open(0, MAGIC, &mut sealed)?.split_first_chunk()?;
        let name = str::from_utf8(name).ok()?.trim_end_matches('\0').to_owned();
        Some(Marker::Of { store: *store, name, salt: *salt })
    }

    fn marker_cipher(&self, salt: &[u8; 16]) -> Cipher {
        Cipher::new(&self.keys.derive("marker", salt))
    }

    /// Makes the backend this store's. The caller has made sure that it is no one else's.
    pub(crate) async fn write_marker(&self, salt: [u8; 16]) -> Result<(), Fault> {
        if let Some(folder) = &self.options.folder {
            let made = tokio::fs::create_dir_all(folder).await;
            made.map_err(|error| Fault::Failed(format!("{} cannot be created: {error}", folder.display())))?;
        }
        let mut body = [&self.store[..], self.name().as_bytes()].concat();
        body.resize(self.store.len() + NAME_BYTES, 0);
        let tag = self.marker_cipher(&salt).seal(0, MAGIC, &mut body);
        let marker = bytes::Bytes::from([MAGIC, &salt, &body, &tag].concat());
        let path = Path::from(NAME);
        match self.put_unwatched(&path, marker.clone()).await {
            // It will not overwrite. Were it refusing all writes, deleting first would leave it with no marker at all.
            Err(Fault::Refused(_)) if self.takes_writes().await => {
                self.remove_marker().await;
                self.put_unwatched(&path, marker).await?;
            }
            result => result?,
        }
        self.probe().await;
        self.health().problem().map_or(Ok(()), |cause| Err(Fault::Failed(cause)))
    }

    pub(crate) async fn remove_marker(&self) {
        let _ = timeout(DEADLINE, self.options.store.delete(&NAME.into())).await;
    }

    /// Whether Strew's folders hold anything and, if so, whether it was written under this master key.
    pub(crate) async fn holds_ours(&self) -> Result<Option<bool>, Fault> {
        let mut ours = None;
        for kind in [Kind::Claim].into_iter().chain(Kind::SHARED) {
            let sample = timeout(DEADLINE, self.list_unwatched(kind.folder()).take(8).boxed().try_collect::<Vec<_>>());
            for object in sample.await.map_err(|_| Fault::Failed("it does not answer".into()))?? {
                if object.location.filename().is_some_and(|name| name.len() == 64) {
                    ours = ours.max(Some(PackId::from_path(&self.keys, &object.location).is_some()));
                }
            }
        }
        Ok(ours)
    }

    /// Writing to a folder would create it, so that shares would land on the disk under the mount point.
    pub(super) async fn check_mounted(&self) -> Result<(), Fault> {
        let Some(marker) = self.options.folder.as_ref().map(|folder| folder.join(NAME)) else { return Ok(()) };
        if self.env.blocking(move || marker.exists()).await == Ok(true) {
            return Ok(());
        }
        self.probe().await;
        self.health().problem().map_or(Ok(()), |cause| Err(Fault::Failed(cause)))
    }
}
