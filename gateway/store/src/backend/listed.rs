//! Makes listings behave alike at all backends: a folder that does not exist lists as empty, and a
//! listing that breaks off fails.

use std::sync::Arc;

use futures::{StreamExt, stream};
use object_store::path::Path;

use super::{
    Fault,
    layer::{Inner, Layer, Objects},
};

/// Deeper folders are not entered, so that a listing ends even if the server has a loop of links.
const MAX_DEPTH: usize = 15;

pub(super) struct Listed {
    /// Whether to list one folder at a time.
    pub(super) shallow: bool,
}

impl Layer for Listed {
    fn list(self: Arc<Self>, inner: Inner, folder: Path) -> Objects {
        let objects = if self.shallow {
            folder_by_folder(inner, folder)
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

/// Lists the tree under `root` with one request per folder.
fn folder_by_folder(store: Inner, root: Path) -> Objects {
    let next = |(store, mut folders): (Inner, Vec<Path>)| async move {
        let folder = folders.pop()?;
        let objects = match store.list_with_delimiter(Some(&folder)).await {
            Ok(listing) => {
                let is_below = |sub: &Path| {
                    (folder.parts().count() + 1..=MAX_DEPTH).contains(&sub.parts().count())
                };
                folders.extend(listing.common_prefixes.into_iter().filter(is_below));
                listing.objects.into_iter().map(Ok).collect()
            }
            Err(error) => vec![Err(error.into())],
        };
        Some((stream::iter(objects), (store, folders)))
    };
    stream::unfold((store, vec![root]), next).flatten().boxed()
}
