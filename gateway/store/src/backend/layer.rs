//! Turns a [`Layer`], which handles the four requests that Strew makes, into an [`ObjectStore`]
//! around another.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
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

    fn list(self: Arc<Self>, inner: Inner, folder: Path) -> Objects {
        inner.list(Some(&folder)).err_into().boxed()
    }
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
        let delete = move |path| {
            let inner = inner.clone();
            let layer = layer.clone();
            async move {
                layer.delete(&inner, &path).await?;
                Ok(path)
            }
        };
        paths.and_then(delete).boxed()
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
