//! An [`ObjectStore`] that counts the requests which pass through it.
//!
//! It lies directly around the configured store, below all layers of `backend`. So it sees the
//! marker's probes and each folder of a shallow listing, and no request that those layers refuse
//! because the backend is down.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{
    CopyOptions, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, path::Path,
};
use parking_lot::Mutex;

use crate::Tally;

/// The objects on one page of a listing at S3 and Google Cloud Storage.
const PAGE: usize = 1000;

pub(super) type Counter = Arc<Mutex<Tally>>;
type Objects = BoxStream<'static, Result<ObjectMeta>>;

#[derive(Debug)]
pub(super) struct Counted {
    pub(super) inner: Arc<dyn ObjectStore>,
    pub(super) counter: Counter,
}

impl Counted {
    /// Counts a page for starting the listing, and another for each object that begins a page.
    fn count_pages(&self, objects: Objects) -> Objects {
        self.counter.lock().lists += 1;
        let counter = self.counter.clone();
        let count = move |(index, object): (usize, _)| {
            if index > 0 && index.is_multiple_of(PAGE) {
                counter.lock().lists += 1;
            }
            object
        };
        objects.enumerate().map(count).boxed()
    }
}

impl fmt::Display for Counted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait]
impl ObjectStore for Counted {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.counter.lock().gets += 1;
        let has_body = !options.head;
        let mut answer = self.inner.get_opts(path, options).await?;
        let counter = self.counter.clone();
        answer.payload = match answer.payload {
            payload if !has_body => payload,
            // Bytes count as they arrive, because a hedged read may be dropped halfway.
            GetResultPayload::Stream(body) => GetResultPayload::Stream(
                body.inspect_ok(move |bytes| counter.lock().egress_bytes += bytes.len() as u64)
                    .boxed(),
            ),
            #[allow(
                unreachable_patterns,
                reason = "only the feature `fs` of object_store adds files"
            )]
            file => {
                counter.lock().egress_bytes += answer.range.end - answer.range.start;
                file
            }
        };
        Ok(answer)
    }

    async fn put_opts(
        &self,
        path: &Path,
        body: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.counter.lock().puts += 1;
        self.inner.put_opts(path, body, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let counter = self.counter.clone();
        let paths = paths.inspect_ok(move |_| counter.lock().deletes += 1);
        self.inner.delete_stream(paths.boxed())
    }

    fn list(&self, folder: Option<&Path>) -> Objects {
        self.count_pages(self.inner.list(folder))
    }

    fn list_with_offset(&self, folder: Option<&Path>, offset: &Path) -> Objects {
        self.count_pages(self.inner.list_with_offset(folder, offset))
    }

    /// Only WebDAV is listed this way, and it sends a folder in one response.
    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        self.counter.lock().lists += 1;
        self.inner.list_with_delimiter(folder).await
    }

    /// The engine makes no multipart uploads.
    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.counter.lock().puts += 1;
        self.inner.copy_opts(from, to, options).await
    }
}
