//! Turns a [`Layer`], which handles the four requests that Strew makes, into an [`ObjectStore`]
//! around another.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, path::Path,
};

use super::Fault;
use crate::Result;

/// The store that a layer wraps.
pub(super) type Inner = Arc<dyn ObjectStore>;
/// A listing.
pub(super) type Objects = BoxStream<'static, Result<ObjectMeta, Fault>>;
/// The results of deleting several objects: the path of each that is deleted, and the faults. One
/// fault may stand for many objects.
pub(super) type Deleted = BoxStream<'static, Result<Path, Fault>>;

/// The most objects in one bulk delete. Azure takes 256, and S3 1000.
pub(super) const BULK_DELETE: usize = 256;

/// Middleware for a backend's requests. By default each method passes its request on unchanged.
#[async_trait]
pub(super) trait Layer: Send + Sync + 'static {
    /// Also handles HEAD requests, for which `options.head` is set.
    async fn get(
        &self,
        inner: &Inner,
        path: &Path,
        options: GetOptions,
    ) -> Result<GetResult, Fault> {
        Ok(inner.get_opts(path, options).await?)
    }

    async fn put(
        &self,
        inner: &Inner,
        path: &Path,
        body: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult, Fault> {
        Ok(inner.put_opts(path, body, options).await?)
    }

    async fn delete(&self, inner: &Inner, path: &Path) -> Result<(), Fault> {
        Ok(inner.delete(path).await?)
    }

    /// Deletes from two to [`BULK_DELETE`] objects, in one request if the provider can.
    fn delete_many(self: Arc<Self>, inner: Inner, paths: Vec<Path>) -> Deleted {
        delete_at(&inner, paths)
    }

    fn list(self: Arc<Self>, inner: Inner, folder: Path) -> Objects {
        inner.list(Some(&folder)).err_into().boxed()
    }
}

/// Hands `paths` to the store all at once. No request is made before the results are polled.
pub(super) fn delete_at(store: &Inner, paths: Vec<Path>) -> Deleted {
    let paths = stream::iter(paths).map(Ok).boxed();
    store.delete_stream(paths).err_into().boxed()
}

pub(super) fn wrap(inner: Inner, layer: impl Layer) -> Inner {
    Arc::new(Wrapped {
        inner,
        layer: Arc::new(layer),
    })
}

struct Wrapped {
    inner: Inner,
    layer: Arc<dyn Layer>,
}

impl fmt::Display for Wrapped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

impl fmt::Debug for Wrapped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for Wrapped {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        Ok(self.layer.get(&self.inner, path, options).await?)
    }

    async fn put_opts(
        &self,
        path: &Path,
        body: PutPayload,
        options: PutOptions,
    ) -> object_store::Result<PutResult> {
        Ok(self.layer.put(&self.inner, path, body, options).await?)
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        let inner = self.inner.clone();
        let layer = self.layer.clone();
        let delete = move |paths: Vec<Path>| {
            let inner = inner.clone();
            let layer = layer.clone();
            match <[Path; 1]>::try_from(paths) {
                Ok([path]) => {
                    let delete = async move { layer.delete(&inner, &path).await.map(|()| path) };
                    stream::once(delete).boxed()
                }
                Err(paths) => layer.delete_many(inner, paths),
            }
            .err_into()
        };
        paths
            .try_chunks(BULK_DELETE)
            .map_err(|error| error.1)
            .map_ok(delete)
            .try_flatten()
            .boxed()
    }

    fn list(&self, folder: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        let folder = folder.cloned().unwrap_or_default();
        self.layer
            .clone()
            .list(self.inner.clone(), folder)
            .err_into()
            .boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> object_store::Result<ListResult> {
        Err(not_layered())
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        Err(not_layered())
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> object_store::Result<()> {
        Err(not_layered())
    }
}

/// The error for requests that [`Layer`] has no method for. Passing them on would bypass the layer.
fn not_layered() -> object_store::Error {
    object_store::Error::NotSupported {
        source: "Strew asks a backend only to get, put, delete and list".into(),
    }
}
