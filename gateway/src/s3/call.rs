//! What an operation is given besides its input.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use s3s::{S3Request, S3Response};
use strew_store::{
    Bucket, BucketConfig, Metadata, Object, ObjectInfo, Store, VersionId, Versioning,
};

use super::{
    caller::{Caller, Need},
    context::{Context, Settings},
    error::{Error, Result, refusal},
    expiry,
    guards::{Hosts, SharedBody},
    wire,
};
use crate::{access::Keyring, origin::Origin};

/// An authorized request. `B` is `()` for ListBuckets and CreateBucket, which address no existing
/// bucket.
#[derive(Clone)]
pub struct Call<B = Bucket> {
    pub store: Store,
    pub keys: Keyring,
    pub settings: Arc<Settings>,
    pub caller: Caller,
    pub origin: Origin,
    pub bucket: B,
    /// The request's headers, with those that a presigned URL carries in its query.
    pub headers: HeaderMap,
    pub body: SharedBody,
    /// Headers for the response, beside those of the operation's output.
    pub reply: HeaderMap,
    /// Replaces the operation's usual status.
    pub status: Option<StatusCode>,
}

impl<B: Send + Sync + 'static> Call<B> {
    pub fn new(
        context: Context,
        caller: Caller,
        origin: Origin,
        bucket: B,
        headers: HeaderMap,
        body: SharedBody,
    ) -> Self {
        let Context {
            store,
            keys,
            settings,
            ..
        } = context;
        Self {
            store,
            keys,
            settings,
            caller,
            origin,
            bucket,
            headers,
            body,
            reply: HeaderMap::new(),
            status: None,
        }
    }

    /// Takes the call that authorization left in the request.
    pub fn of<Input>(mut request: S3Request<Input>) -> Result<(Self, Input)> {
        let mut call: Self = request.extensions.remove().ok_or_else(Caller::denied)?;
        request.headers.extend(call.headers);
        call.headers = request.headers;
        Ok((call, request.input))
    }

    pub fn respond<Output>(self, output: Output) -> S3Response<Output> {
        let mut response = S3Response::with_headers(output, self.reply);
        if let Some(status) = self.status {
            response.extensions.insert(status);
        }
        response
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        wire::header(&self.headers, name)
    }
}

impl Call {
    /// Looks up a version in the call's bucket, and fails unless the caller may read it.
    pub async fn object(&self, key: &str, version: Option<&str>) -> Result<Object> {
        self.object_in(&self.bucket, key, version).await
    }

    pub async fn object_in(
        &self,
        bucket: &Bucket,
        key: &str,
        version: Option<&str>,
    ) -> Result<Object> {
        let version = wire::version(version)?;
        let found = self.store.version(bucket, key, version).await;
        if !self.caller.may_reveal(
            bucket,
            key,
            found.as_deref().ok().filter(|object| !object.delete_marker),
        ) {
            return Err(Caller::denied());
        }
        self.caller.rely_on(Need::Read, bucket, key);
        let object = found?;
        if !object.delete_marker {
            return Ok(object);
        }
        let mut headers = HeaderMap::new();
        wire::set(&mut headers, "x-amz-delete-marker", "true");
        wire::set(&mut headers, "x-amz-version-id", object.version.to_string());
        let error = if version.is_some() {
            strew_store::Error::DeleteMarker
        } else {
            strew_store::Error::NoSuchKey
        };
        Err(Error::from(error).with_headers(headers))
    }

    /// Changes a version's metadata, and names the version in the reply.
    pub async fn update_metadata(
        &mut self,
        key: &str,
        version: Option<&str>,
        change: impl FnOnce(&mut Metadata) + Send + 'static,
    ) -> Result {
        let version = wire::version(version)?;
        let bypass = self.bypasses_governance();
        let object = self
            .store
            .update_object(&self.bucket, key, version, bypass, change)
            .await?;
        self.add_version_header(&object);
        Ok(())
    }

    pub fn bypasses_governance(&self) -> bool {
        self.header("x-amz-bypass-governance-retention")
            .is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub async fn configure(
        &self,
        change: impl FnOnce(&mut BucketConfig) + Send + 'static,
    ) -> Result {
        let change = |config: &mut BucketConfig| {
            change(config);
            Ok(())
        };
        self.store.update_bucket(&self.bucket, change).await?;
        Ok(())
    }

    /// Sets or removes one of the bucket's attributes.
    pub async fn set_attribute(&self, name: &'static str, value: Option<String>) -> Result {
        self.configure(move |config| wire::set_attribute(&mut config.attributes, name, value))
            .await
    }

    /// Parses the XML document in the bucket attribute `name`, if that is set.
    pub fn document<T: for<'a> s3s::xml::Deserialize<'a>>(&self, name: &str) -> Result<Option<T>> {
        let document = self
            .bucket
            .config
            .attributes
            .get(name)
            .map(|text| wire::from_xml(text))
            .transpose();
        document.map_err(|_| refusal!(InternalError, "the bucket's {name} setting cannot be read"))
    }

    /// The URL of a key, at the host that the client addressed.
    pub fn url(&self, key: &str) -> String {
        let settings = &self.settings;
        let host = self.header("host").unwrap_or_default();
        let in_host = Hosts::new(settings.domain.clone()).bucket(host).is_some();
        let bucket = if in_host {
            String::new()
        } else {
            format!("/{}", self.bucket.name)
        };
        format!(
            "{}://{host}{bucket}/{}",
            self.origin.scheme(),
            wire::encode_path(key)
        )
    }

    pub fn add_version_header(&mut self, object: &ObjectInfo) {
        if self.bucket.config.versioning != Versioning::Off || object.version != VersionId::Null {
            wire::set(
                &mut self.reply,
                "x-amz-version-id",
                object.version.to_string(),
            );
        }
    }

    /// Adds the version, encryption and expiration headers of an object that was just written.
    pub fn add_write_headers(&mut self, object: &ObjectInfo) {
        if object.version != VersionId::Null {
            self.add_version_header(object);
        }
        self.add_encryption_header();
        expiry::add_expiration_header(&self.bucket, object, &mut self.reply);
    }

    /// Reports AES-256, with which every object is encrypted whether or not the client asked.
    pub fn add_encryption_header(&mut self) {
        self.reply.insert(
            s3s::header::X_AMZ_SERVER_SIDE_ENCRYPTION,
            const { http::HeaderValue::from_static("AES256") },
        );
    }
}
