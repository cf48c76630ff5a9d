//! One backend: the few requests that Strew makes of it, each under a watchdog and counted.

mod ballast;
mod folder;
mod health;
mod marker;
mod pool;
mod scatter;

use std::{fmt, future::Future, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, path::Path};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

pub(crate) use ballast::Need;
pub(crate) use health::Health;
pub(crate) use marker::{Marker, StoreId};
pub(crate) use pool::Pool;
pub(crate) use scatter::ask;

use crate::{
    BackendOptions, BackendTraffic, Environment,
    disposal::Proof,
    keys::Keys,
    pack::{Kind, PackId},
};

/// A request that takes longer than this makes the backend prove that it is alive.
const SUSPICION: Duration = Duration::from_secs(2);
/// While it does, a request may take this long, and a second more for every `SLOWEST` bytes.
const DEADLINE: Duration = Duration::from_secs(60);
const SLOWEST: usize = 8 << 10;

pub(crate) struct Backend {
    pub(crate) options: BackendOptions,
    env: Environment,
    keys: Keys,
    store: StoreId,
    monitor: health::Monitor,
    files: folder::Reader,
    ballast: ballast::Ballast,
    pub(crate) traffic: Mutex<BackendTraffic>,
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fault {
    Absent,
    /// The backend will not overwrite.
    Refused(String),
    /// The backend says that it has no room.
    Full(String),
    Failed(String),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => f.write_str("not found"),
            Self::Refused(cause) | Self::Full(cause) | Self::Failed(cause) => f.write_str(cause),
        }
    }
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        use object_store::Error::{AlreadyExists, NotFound, PermissionDenied, Precondition};
        /// How providers and file systems say it, in lower case and without spaces and underscores.
        const FULL: [&str; 7] = [
            "insufficientstorage",
            "quotaexceeded",
            "exceededquota",
            "capexceeded",
            "storagefull",
            "nospaceleft",
            "accountfull",
        ];
        let words = error.to_string().to_ascii_lowercase().replace([' ', '_'], "");
        match error {
            NotFound { .. } => Self::Absent,
            _ if FULL.iter().any(|phrase| words.contains(phrase)) => Self::Full(redact(&error)),
            AlreadyExists { .. } | Precondition { .. } | PermissionDenied { .. } => Self::Refused(redact(&error)),
            _ => Self::Failed(redact(&error)),
        }
    }
}

/// One short line, without the parts of URLs that can hold credentials: the query and the user.
fn redact(error: &impl fmt::Display) -> String {
    let text = error.to_string();
    let words = text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    let words = words.map(|word| match word.split_once("://") {
        Some((scheme, rest)) => {
            let rest = rest.split('?').next().unwrap_or_default();
            format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
        }
        None => word.to_owned(),
    });
    words.collect::<Vec<_>>().join(" ").chars().take(400).collect()
}

impl Backend {
    fn new(options: BackendOptions, env: &Environment, keys: &Keys, store: StoreId) -> Arc<Self> {
        let (monitor, files, ballast, traffic) = Default::default();
        Arc::new(Self { options, env: env.clone(), keys: keys.clone(), store, monitor, files, ballast, traffic })
    }

    pub(crate) fn name(&self) -> &str {
        &self.options.name
    }

    /// Reads `range`, or as much of it as the object has. A backend that answers without the right marker is still
    /// asked: what it gives is checked anyway.
    pub(crate) async fn get(self: &Arc<Self>, path: &Path, range: Range<usize>) -> Result<Bytes, Fault> {
        self.revive().await;
        let start = Instant::now();
        let bytes = self.watched(range.len(), Health::answers, self.get_unwatched(path, range)).await;
        let mut traffic = self.traffic.lock();
        traffic.reads += 1;
        if let Ok(bytes) = &bytes {
            traffic.bytes_read += bytes.len() as u64;
            self.monitor.read_took(bytes.len(), start.elapsed());
        }
        bytes
    }

    async fn get_unwatched(&self, path: &Path, range: Range<usize>) -> Result<Bytes, Fault> {
        if let Some(root) = &self.options.folder {
            return self.files.read(&self.env, root.join(path.as_ref()), range).await;
        }
        let (limit, range) = (range.len(), range.start as u64..range.end as u64);
        let mut body =
            self.options.store.get_opts(path, GetOptions::new().with_range(Some(range))).await?.into_stream();
        let mut bytes = Vec::with_capacity(limit);
        while let Some(piece) = body.try_next().await? {
            if bytes.len() + piece.len() > limit {
                return Err(Fault::Failed("it sent more than it was asked for".into()));
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.into())
    }

    /// The size of an object.
    pub(crate) async fn size(self: &Arc<Self>, path: &Path) -> Result<u64, Fault> {
        self.traffic.lock().reads += 1;
        self.watched(0, Health::is_up, async { Ok(self.options.store.head(path).await?.size) }).await
    }

    async fn put(self: &Arc<Self>, path: &Path, bytes: Bytes) -> Result<(), Fault> {
        let (len, start) = (bytes.len(), Instant::now());
        let put = async {
            self.check_mounted().await?;
            Ok(self.options.store.put(path, bytes.into()).await.map(drop)?)
        };
        let result = self.watched(len, Health::is_up, put).await;
        self.monitor.write_took(len, start.elapsed(), result.as_ref().err());
        result
    }

    /// For a backend that need not have its marker.
    async fn put_unwatched(&self, path: &Path, bytes: Bytes) -> Result<(), Fault> {
        let put = tokio::time::timeout(DEADLINE, self.options.store.put(path, bytes.into()));
        Ok(put.await.map_err(|_| Fault::Failed("it does not answer".into()))?.map(drop)?)
    }

    /// Stores a claim or a roster.
    pub(crate) async fn put_note(self: &Arc<Self>, id: PackId, bytes: Bytes) -> Result<(), Fault> {
        assert!(!Kind::SHARED.contains(&id.kind), "a share is written with `put_share`");
        self.put(&id.path(&self.keys), bytes).await
    }

    /// Stores a share under a name that holds nothing.
    pub(crate) async fn put_share(self: &Arc<Self>, id: PackId, share: Bytes) -> Result<(), Fault> {
        let len = share.len() as u64;
        self.traffic.lock().writes += 1;
        self.put(&id.path(&self.keys), share).await.inspect(|()| self.traffic.lock().bytes_written += len)
    }

    /// Stores a share in place of the one that `proof` is about.
    pub(crate) async fn overwrite_share(self: &Arc<Self>, proof: Proof, share: Bytes) -> Result<(), Fault> {
        self.put_share(proof.share_at(self.name()), share).await
    }

    /// Deletes the share that `proof` is about.
    pub(crate) async fn delete_share(self: &Arc<Self>, proof: Proof) -> Result<(), Fault> {
        self.delete(&proof.share_at(self.name()).path(&self.keys)).await
    }

    /// Deletes a claim, a roster or a piece of ballast.
    pub(crate) async fn remove(self: &Arc<Self>, id: PackId) -> Result<(), Fault> {
        assert!(!Kind::SHARED.contains(&id.kind), "deleting a share takes a proof");
        self.delete(&id.path(&self.keys)).await
    }

    /// Deleting what is not there succeeds.
    async fn delete(self: &Arc<Self>, path: &Path) -> Result<(), Fault> {
        let delete = async {
            self.check_mounted().await?;
            match self.options.store.delete(path).await.map_err(Fault::from) {
                Err(Fault::Absent) => Ok(()),
                result => result,
            }
        };
        self.watched(0, Health::is_up, delete).await
    }

    /// Everything under `folder`, in pages and in no order.
    pub(crate) fn list(self: &Arc<Self>, folder: &str) -> BoxStream<'static, Result<Vec<ObjectMeta>, Fault>> {
        let pages = self.list_unwatched(folder).ready_chunks(1000);
        let next = |(backend, mut pages, first): (Arc<Self>, BoxStream<'static, Vec<_>>, bool)| async move {
            let page = async {
                if first {
                    backend.check_mounted().await?;
                }
                pages.next().await.map(Result::<Vec<_>, Fault>::from_iter).transpose()
            };
            Ok(backend.watched(0, Health::is_up, page).await?.map(|page| (page, (backend, pages, false))))
        };
        stream::try_unfold((self.clone(), pages.boxed(), true), next).boxed()
    }

    fn list_unwatched(&self, folder: &str) -> BoxStream<'static, Result<ObjectMeta, Fault>> {
        let (store, folder) = (self.options.store.clone(), Path::from(folder));
        let objects = match self.options.shallow_listing {
            false => {
                // A folder that nothing was written to yet is "not found". Later on, that means that a page is missing.
                let judge = |(index, object): (usize, object_store::Result<_>)| match object.map_err(Fault::from) {
                    Err(Fault::Absent) if index > 0 => Err(Fault::Failed("its listing broke off".into())),
                    object => object,
                };
                store.list(Some(&folder)).enumerate().map(judge).boxed()
            }
            true => {
                let next = |(store, mut folders): (Arc<dyn ObjectStore>, Vec<Path>)| async move {
                    let folder = folders.pop()?;
                    let objects = match store.list_with_delimiter(Some(&folder)).await {
                        Ok(listing) => {
                            let below = |sub: &Path| (folder.parts().count() + 1..16).contains(&sub.parts().count());
                            folders.extend(listing.common_prefixes.into_iter().filter(below));
                            listing.objects.into_iter().map(Ok).collect()
                        }
                        Err(error) => vec![Err(error.into())],
                    };
                    Some((stream::iter(objects), (store, folders)))
                };
                stream::unfold((store, vec![folder]), next).flatten().boxed()
            }
        };
        // A folder that nothing was written to yet, or one that was removed during the listing.
        objects.filter(|object| std::future::ready(!matches!(object, Err(Fault::Absent)))).boxed()
    }

    /// Runs `request` for as long as the backend is `usable` and the deadline allows. A failure prompts a probe.
    async fn watched<T>(
        self: &Arc<Self>,
        bytes: usize,
        usable: fn(&Health) -> bool,
        request: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let watchdog = async {
            let deadline = Instant::now() + DEADLINE + Duration::from_secs((bytes / SLOWEST) as u64);
            while Instant::now() < deadline {
                sleep(SUSPICION).await;
                self.probe_soon(SUSPICION);
            }
        };
        let result = tokio::select! {
            biased;
            cause = self.monitor.until_not(usable) => return Err(Fault::Failed(cause)),
            result = request => result,
            () = watchdog => Err(Fault::Failed("it did not answer in time".into())),
        };
        match &result {
            Ok(_) => self.monitor.answered(),
            Err(fault) => {
                self.traffic.lock().errors += u64::from(*fault != Fault::Absent);
                self.probe_soon(Duration::from_millis(100));
            }
        }
        result
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn errors_lose_credentials_and_line_breaks() {
        let error = "GET https://ann:hunter2@host/a/b?sig=secret failed:\r\n\u{1b}[31m503";
        assert_eq!(super::redact(&error), "GET https://host/a/b failed: [31m503");
    }
}
