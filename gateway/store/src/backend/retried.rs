//! Gives a read a second try, for the reads that decide whether a share is good.
//!
//! Other reads go to another backend instead, which is faster. Retries with pauses belong to the
//! client of each provider, which knows the status codes.

use async_trait::async_trait;
use object_store::{GetOptions, GetResult, path::Path};

use super::{
    Fault,
    layer::{Inner, Layer},
};
use crate::Result;

pub(super) struct Retried;

#[async_trait]
impl Layer for Retried {
    async fn get(
        &self,
        inner: &Inner,
        path: &Path,
        options: GetOptions,
    ) -> Result<GetResult, Fault> {
        match inner
            .get_opts(path, options.clone())
            .await
            .map_err(Fault::from)
        {
            Err(fault) if fault != Fault::Absent => Ok(inner.get_opts(path, options).await?),
            answer => answer,
        }
    }
}
