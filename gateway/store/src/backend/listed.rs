//! Makes listings alike: one of a folder that does not exist is empty, and one that breaks off fails.

use futures::{StreamExt, stream};
use object_store::path::Path;

use std::sync::Arc;

use super::{
    Fault,
    layer::{Inner, Layer, Objects},
};

/// Folders that lie deeper are not entered, so that a server's loop of links ends.
const DEEPEST: usize = 15;

pub(super) struct Listed {
    /// Whether to list one folder at a time.
    pub(super) shallow: bool,
}

impl Layer for Listed {
    fn list(self: Arc<Self>, inner: Inner, folder: Path) -> Objects {
        let objects = if self.shallow { folder_by_folder(inner, folder) } else { all_at_once(&inner, &folder) };
        // "Not found" now stands for a folder that nothing was written to yet, or that was removed during the listing.
        objects.filter(|object| std::future::ready(!matches!(object, Err(Fault::Absent)))).boxed()
    }
}

fn all_at_once(store: &Inner, folder: &Path) -> Objects {
    // "Not found" after the first object means that a page is missing.
    let check = |(index, object): (usize, object_store::Result<_>)| match object.map_err(Fault::from) {
        Err(Fault::Absent) if index > 0 => Err(Fault::Failed("its listing broke off".into())),
        object => object,
    };
    store.list(Some(folder)).enumerate().map(check).boxed()
}

fn folder_by_folder(store: Inner, root: Path) -> Objects {
    let next = |(store, mut folders): (Inner, Vec<Path>)| async move {
        let folder = folders.pop()?;
        let objects = match store.list_with_delimiter(Some(&folder)).await {
            Ok(listing) => {
                let is_below = |sub: &Path| (folder.parts().count() + 1..=DEEPEST).contains(&sub.parts().count());
                folders.extend(listing.common_prefixes.into_iter().filter(is_below));
                listing.objects.into_iter().map(Ok).collect()
            }
            Err(error) => vec![Err(error.into())],
        };
        Some((stream::iter(objects), (store, folders)))
    };
    stream::unfold((store, vec![root]), next).flatten().boxed()
}
