//! Decides whether a request may go on, before its body is read. The rules for keys are in [`crate::access`];
//! this adds public ACLs.

use http::Method;
use s3s::{
    S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
};
use strew_store::{Attributes, Bucket, ObjectInfo};

use super::{
    acl::Acl,
    call::Call,
    error::{Error, Result, refusal, require},
    guards::{self, Screened},
    operations, payload, wire,
};
use crate::{
    access::{AccessKey, Grant},
    app::App,
};

/// What an operation asks of its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Any key. The operation does the rest.
    Account,
    /// To know that the bucket exists.
    Find,
    /// To read the bucket's settings.
    See,
    /// To change them.
    Configure,
    /// To list under the request's prefix.
    List,
    /// To read the object. As that can depend on its ACL, [`Call::object`] has the last word.
    Read,
    /// To read the object's settings, which no ACL grants.
    Inspect,
    /// To write or delete the object.
    Write,
    /// To write some key of the bucket. The operation checks each.
    WriteSome,
    /// To change the object's settings or remove a version for good, which no ACL grants.
    Amend,
}

/// Who is asking.
#[derive(Clone, Debug)]
pub struct Caller {
    /// `None` for a request without a signature.
    pub grant: Option<Grant>,
    public_access: bool,
}

impl Caller {
    /// The holder of a key whose signature has been verified, or an anonymous caller.
    pub fn new(app: &App, key_id: Option<&str>) -> Result<Self> {
        let grant = key_id.map(|id| with_key(app, id, |key| key.grant.clone())).transpose()?;
        Ok(Self { grant, public_access: app.settings.public_access })
    }

    pub fn denied() -> Error {
        refusal!(AccessDenied, "Access Denied")
    }

    /// `key` is the object's key or, for a listing, its prefix.
    pub fn may(&self, need: Need, bucket: &Bucket, key: &str) -> bool {
        let granted = self.grant.as_ref().is_some_and(|grant| match need {
            Need::Account => true,
            Need::Find | Need::See => grant.may_see(bucket),
            Need::Configure => grant.may_configure(bucket),
            Need::List => grant.may_list(bucket, key),
            Need::Read | Need::Inspect => grant.may_read(bucket, key),
            Need::Write | Need::Amend => grant.may_write(bucket, key),
            Need::WriteSome => grant.may_write(bucket, &grant.prefix),
        });
        granted
            || match need {
                Need::Read => self.public_access,
                Need::Find | Need::List => self.is_reader(&bucket.config.attributes),
                Need::Write | Need::WriteSome => {
                    self.public_access && Acl::of(&bucket.config.attributes) == Acl::PublicReadWrite
                }
                Need::Account | Need::See | Need::Configure | Need::Inspect | Need::Amend => false,
            }
    }

    pub fn require(&self, need: Need, bucket: &Bucket, key: &str) -> Result {
        if self.may(need, bucket, key) { Ok(()) } else { Err(Self::denied()) }
    }

    /// Whether the caller may read what was `found` under `key`, or be told that nothing was.
    pub fn may_learn(&self, bucket: &Bucket, key: &str, found: Option<&ObjectInfo>) -> bool {
        self.may(Need::Inspect, bucket, key)
            || self.is_reader(found.map_or(&bucket.config.attributes, |object| &object.metadata.attributes))
    }

    fn is_reader(&self, attributes: &Attributes) -> bool {
        self.public_access
            && match Acl::of(attributes) {
                Acl::Private => false,
                Acl::AuthenticatedRead => self.grant.is_some(),
                Acl::PublicRead | Acl::PublicReadWrite => true,
            }
    }
}

pub fn with_key<T>(app: &App, id: &str, take: impl FnOnce(&AccessKey) -> T) -> Result<T> {
    app.keys().get(id).map(take).ok_or_else(|| refusal!(InvalidAccessKeyId, "no access key has this id"))
}

/// Answers `s3s`'s two questions: what a key's secret is, and whether a request is allowed.
pub struct Gatekeeper(pub App);

#[async_trait::async_trait]
impl S3Auth for Gatekeeper {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        Ok(with_key(&self.0, id, |key| key.secret.expose().into())?)
    }
}

#[async_trait::async_trait]
impl S3Access for Gatekeeper {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        Ok(self.admit(request).await?)
    }
}

impl Gatekeeper {
    /// Leaves a [`Call`] in the request's extensions. No operation runs without one.
    async fn admit(&self, request: &mut S3AccessContext<'_>) -> Result {
        let app = &self.0;
        let Screened { signer, aside, body } = request.extensions_mut().remove().ok_or_else(Caller::denied)?;
        let caller = Caller::new(app, request.credentials().map(|key| &*key.access_key).or(signer.as_deref()))?;
        let (operation, path) = (request.s3_op().name(), request.s3_path());
        let need = operations::need(operation);

        let bucket = match path.get_bucket_name().filter(|_| need != Some(Need::Account)) {
            Some(name) => {
                let bucket = app.store.bucket(name).await?;
                let prefix = if need == Some(Need::List) { wire::parameter(request.uri(), "prefix") } else { None };
                let key = path.get_object_key().or(prefix.as_deref()).unwrap_or_default();
                caller.require(need.unwrap_or(Need::See), &bucket, key)?;
                let expected = wire::header(request.headers(), "x-amz-expected-bucket-owner");
                require!(
                    expected.is_none_or(|user| user == bucket.owner),
                    AccessDenied,
                    "the bucket has another owner"
                );
                Some(bucket)
            }
            None if caller.grant.is_none() => return Err(Caller::denied()),
            None => None,
        };
        require!(need.is_some(), NotImplemented, "Strew does not implement {operation}");
        guards::check_route(operation, request.uri())?;

        if matches!(*request.method(), Method::PUT | Method::POST) && !matches!(operation, "PutObject" | "UploadPart") {
            let mut headers = request.headers().clone();
            headers.extend(aside.clone());
            payload::verify_document(app, operation, headers, &body).await?;
        }
        let extensions = request.extensions_mut();
        match bucket {
            Some(bucket) => drop(extensions.insert(Call::new(app.clone(), caller, bucket, aside, body))),
            None => drop(extensions.insert(Call::new(app.clone(), caller, (), aside, body))),
        }
        Ok(())
    }
}
