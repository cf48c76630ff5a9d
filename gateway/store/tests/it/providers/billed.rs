//! An account that records each request, deletes in bulk, and refuses what a test tells it to.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{path::Path, *};
use parking_lot::Mutex;

use crate::{faulty::Faulty, rig::Rig};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Get,
    Put,
    List,
    /// One key of a bulk delete.
    Delete,
    BulkDelete,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub verb: Verb,
    pub path: String,
    /// The bytes of a put, or the keys of a bulk delete.
    pub size: usize,
}

type Rule = Box<dyn Fn(&Request) -> Option<Error> + Send>;

#[derive(Clone)]
pub struct Billed {
    inner: Faulty,
    requests: Arc<Mutex<Vec<Request>>>,
    rule: Arc<Mutex<Option<Rule>>>,
}

impl Request {
    pub fn is(&self, verb: Verb, start: &str) -> bool {
        self.verb == verb && self.path.starts_with(start)
    }
}

impl Billed {
    /// Puts an account in front of each of the rig's three backends.
    pub fn around(rig: &mut Rig) -> [Self; 3] {
        std::array::from_fn(|index| {
            let account = Self {
                inner: rig.backends[index].clone(),
                requests: Arc::default(),
                rule: Arc::default(),
            };
            rig.options.pool.backends[index].store = Arc::new(account.clone());
            account
        })
    }

    pub fn refuse(&self, rule: impl Fn(&Request) -> Option<Error> + Send + 'static) {
        *self.rule.lock() = Some(Box::new(rule));
    }

    pub fn behave(&self) {
        *self.rule.lock() = None;
    }

    /// The requests since the last call.
    pub fn bill(&self) -> Vec<Request> {
        std::mem::take(&mut self.requests.lock())
    }

    fn admit(&self, verb: Verb, path: &Path, size: usize) -> Result<()> {
        let path = path.to_string();
        let request = Request { verb, path, size };
        let refusal = self.rule.lock().as_ref().and_then(|rule| rule(&request));
        self.requests.lock().push(request);
        refusal.map_or(Ok(()), Err)
    }

    async fn delete_in_bulk(self, paths: Vec<Path>) -> Result<Vec<Result<Path>>> {
        self.admit(Verb::BulkDelete, &paths[0], paths.len())?;
        let mut results = Vec::new();
        for path in paths {
            results.push(match self.admit(Verb::Delete, &path, 0) {
                Ok(()) => self.inner.objects.delete(&path).await.map(|()| path),
                Err(error) => Err(error),
            });
        }
        Ok(results)
    }
}

impl fmt::Display for Billed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("billed")
    }
}

impl fmt::Debug for Billed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for Billed {
    async fn put_opts(&self, path: &Path, body: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.admit(Verb::Put, path, body.content_length())?;
        self.inner.put_opts(path, body, how).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.admit(Verb::Get, path, 0)?;
        self.inner.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        paths
            .try_chunks(1000)
            .map_err(|error| error.1)
            .and_then(move |paths| this.clone().delete_in_bulk(paths))
            .map_ok(stream::iter)
            .try_flatten()
            .boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        match self.admit(Verb::List, &prefix.cloned().unwrap_or_default(), 0) {
            Ok(()) => self.inner.list(prefix),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
