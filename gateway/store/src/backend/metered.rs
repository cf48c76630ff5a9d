//! Counts what this process asks of a backend.

use std::sync::Arc;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use object_store::{
    GetOptions, GetResult, ObjectStoreExt, PutOptions, PutPayload, PutResult, path::Path,
};
use parking_lot::Mutex;

use super::{
    Fault,
    layer::{Inner, Layer, Objects},
};
use crate::{BackendTraffic, Result, name::Kind};

pub(super) struct Metered(pub(super) Arc<Mutex<BackendTraffic>>);

impl Metered {
    /// Counts a failure, unless it is only "not found" or the backend was known to be down.
    fn count_error(&self, error: object_store::Error) -> Fault {
        let fault = Fault::from(error);
        if !matches!(fault, Fault::Absent | Fault::Down(_)) {
            self.0.lock().errors += 1;
        }
        fault
    }
}

#[async_trait]
impl Layer for Metered {
    async fn get(
        &self,
        inner: &Inner,
        path: &Path,
        options: GetOptions,
    ) -> Result<GetResult, Fault> {
        let has_body = !options.head;
        let answer = inner
            .get_opts(path, options)
            .await
            .map_err(|error| self.count_error(error));
        let mut traffic = self.0.lock();
        traffic.reads += 1;
        if has_body && let Ok(answer) = &answer {
            traffic.bytes_read += answer.range.end - answer.range.start;
        }
        answer
    }

    /// Only shares count as writes, because claims, rosters and ballast are not users' traffic.
    async fn put(
        &self,
        inner: &Inner,
        path: &Path,
        body: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult, Fault> {
        let is_share = Kind::SHARED
            .iter()
            .any(|kind| path.as_ref().starts_with(kind.folder()));
        let bytes = body.content_length() as u64;
        self.0.lock().writes += u64::from(is_share);
        let answer = inner
            .put_opts(path, body, options)
            .await
            .map_err(|error| self.count_error(error))?;
        if is_share {
            self.0.lock().bytes_written += bytes;
        }
        Ok(answer)
    }

    async fn delete(&self, inner: &Inner, path: &Path) -> Result<(), Fault> {
        inner
            .delete(path)
            .await
            .map_err(|error| self.count_error(error))
    }

    fn list(self: Arc<Self>, inner: Inner, folder: Path) -> Objects {
        inner
            .list(Some(&folder))
            .map_err(move |error| self.count_error(error))
            .boxed()
    }
}
