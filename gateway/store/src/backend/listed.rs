//! Makes listings behave alike at all backends: a folder that does not exist lists as empty, and a
//! listing that breaks off fails.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use object_store::{ObjectMeta, path::Path};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{
    Fault,
    layer::{Inner, Layer, Objects},
};
use crate::name::Kind;

/// Deeper folders are not entered, so that a listing ends even if the server has a loop of links.
const MAX_DEPTH: usize = 15;
/// Folders that are listed at once.
const PARALLEL: usize = 8;
/// The time that a deep listing gets. It leaves room for the next request within one deadline.
const DEEP_TIMEOUT: Duration = Duration::from_secs(20);
/// After a deep listing has failed, none is tried for this long.
const DEEP_PAUSE: Duration = Duration::from_hours(24);

pub(super) struct Listed {
    /// Whether the server may refuse a deep listing, or cut it short at the first level.
    shallow: bool,
    deep_failed: Mutex<Option<Instant>>,
}

impl Layer for Listed {
    fn list(self: Arc<Self>, inner: Inner, folder: Path) -> Objects {
        let objects = if self.shallow {
            self.folder_by_folder(inner, folder)
        } else {
            all_at_once(&inner, &folder)
        };
        // Any "not found" that gets here means a folder that nothing was written to yet, or that
        // was removed during the listing. Both count as empty.
        objects
            .filter(|object| std::future::ready(!matches!(object, Err(Fault::Absent))))
            .boxed()
    }
}

fn all_at_once(store: &Inner, folder: &Path) -> Objects {
    // "Not found" after the first object means that a page is missing.
    let check =
        |(index, object): (usize, object_store::Result<_>)| match object.map_err(Fault::from) {
            Err(Fault::Absent) if index > 0 => Err(Fault::Failed("its listing broke off".into())),
            object => object,
        };
    store.list(Some(folder)).enumerate().map(check).boxed()
}

impl Listed {
    pub(super) fn new(shallow: bool) -> Self {
        Self {
            shallow,
            deep_failed: Mutex::default(),
        }
    }

    /// Lists the tree under `root`, a few folders at a time.
    fn folder_by_folder(self: Arc<Self>, store: Inner, root: Path) -> Objects {
        let next = move |mut folders: Vec<Path>| {
            let layer = self.clone();
            let store = store.clone();
            async move {
                let batch = folders.split_off(folders.len().saturating_sub(PARALLEL));
                if batch.is_empty() {
                    return None;
                }
                let mut objects = Vec::new();
                for listing in join_all(batch.iter().map(|it| layer.open(&store, it))).await {
                    match listing {
                        Ok((found, subfolders)) => {
                            objects.extend(found.into_iter().map(Ok));
                            folders.extend(subfolders);
                        }
                        Err(fault) => objects.push(Err(fault)),
                    }
                }
                Some((stream::iter(objects), folders))
            }
        };
        stream::unfold(vec![root], next).flatten().boxed()
    }

    /// Returns objects under `folder`, and the subfolders that hold the others.
    async fn open(
        &self,
        store: &Inner,
        folder: &Path,
    ) -> Result<(Vec<ObjectMeta>, Vec<Path>), Fault> {
        let listing = store.list_with_delimiter(Some(folder)).await?;
        let mut subfolders = listing.common_prefixes;
        let depths = folder.parts().count() + 1..=MAX_DEPTH;
        subfolders.retain(|subfolder| depths.contains(&subfolder.parts().count()));
        // The packs lie in up to 256 subfolders. Any other tree may be foreign, and of any size.
        if folder.as_ref() == Kind::Data.folder()
            && subfolders.len() > PARALLEL
            && let Some(objects) = self.deep(store, folder).await
        {
            return Ok((objects, Vec::new()));
        }
        Ok((listing.objects, subfolders))
    }

    /// Tries to list the tree under `folder` in one request.
    async fn deep(&self, store: &Inner, folder: &Path) -> Option<Vec<ObjectMeta>> {
        let failed = *self.deep_failed.lock();
        if failed.is_some_and(|time| time.elapsed() < DEEP_PAUSE) {
            return None;
        }
        let listing = store.list(Some(folder)).try_collect::<Vec<_>>();
        let Ok(Ok(objects)) = timeout(DEEP_TIMEOUT, listing).await else {
            *self.deep_failed.lock() = Some(Instant::now());
            return None;
        };
        // sabre/dav answers with the first level alone, and does not say so. Only an object in a
        // subfolder shows that the server has gone deeper.
        let is_deep = |it: &ObjectMeta| it.location.parts().count() > folder.parts().count() + 1;
        objects.iter().any(is_deep).then_some(objects)
    }
}
