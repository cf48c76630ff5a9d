//! The extractor for routes that name a bucket and a key.

use axum::extract::FromRequestParts;
use http::request::Parts;
use strew_store::{Bucket, Object, Store};

use super::{
    auth::Caller,
    context::Context,
    extract::{ObjectPath, Path},
    problem::{Problem, Result},
};

/// An authenticated request whose path names a bucket and a key.
pub struct KeyRequest {
    pub store: Store,
    pub caller: Caller,
    pub bucket: String,
    pub key: String,
}

impl FromRequestParts<Context> for KeyRequest {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, context: &Context) -> Result<Self> {
        let caller = Caller::from_request_parts(parts, context).await?;
        let Path(ObjectPath { bucket, key }) = Path::from_request_parts(parts, context).await?;
        Ok(Self {
            store: context.store.clone(),
            caller,
            bucket,
            key,
        })
    }
}

impl KeyRequest {
    pub async fn object(&self, version: Option<String>) -> Result<Object> {
        self.caller
            .object(&self.store, &self.bucket, &self.key, version.as_deref())
            .await
    }

    pub async fn writable(&self) -> Result<Bucket> {
        self.caller
            .writable(&self.store, &self.bucket, &self.key)
            .await
    }
}
