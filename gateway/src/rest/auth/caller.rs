//! Authenticates a bearer token, and checks what its holder may access.

use axum::extract::FromRequestParts;
use http::request::Parts;
use serde::{Deserialize, Serialize};
use strew_store::{Bucket, Object, Store};

use super::{
    permit::Permit,
    scheme::{credentials, invalid_token, unauthorized},
    signed::{Claims, Refused, Signed},
};
use crate::{
    access::{AccessKey, Grant, Mode, Pass},
    admission::Seat,
    rest::{
        context::Context,
        extract::version_id,
        problem::{Problem, Result},
    },
};

/// How a token narrows its key's grant.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub bucket: Option<String>,
    pub prefix: Option<String>,
    pub read_only: bool,
}

impl Claims for Scope {
    const KIND: &str = "token";
}

impl Scope {
    pub fn of(&self, grant: &Grant) -> Option<Grant> {
        grant.narrow(
            self.bucket.as_deref(),
            self.prefix.as_deref(),
            self.read_only,
        )
    }
}

/// The bearer of a valid token.
pub struct Caller {
    /// What the token's key may do now, within the token's scope.
    pub grant: Grant,
    pub key: AccessKey,
    pub token: Signed<Scope>,
    pub permit: Permit,
    pub seat: Seat,
}

impl FromRequestParts<Context> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, context: &Context) -> Result<Self> {
        let Some(text) = credentials(parts, "bearer") else {
            let detail =
                "send `Authorization: Bearer <token>`, with a token from POST /_strew/v1/tokens";
            return Err(unauthorized(r#"Bearer realm="strew""#, "no_token", detail));
        };
        let refuse = |why: Refused| invalid_token(&format!("the token {why}"));
        let (token, key) = Signed::<Scope>::verify(&context.store, &context.keys, text)
            .await?
            .map_err(refuse)?;
        let grant = token
            .claims
            .of(&key.grant)
            .ok_or_else(|| refuse(Refused::Invalid))?;
        let seat = Seat::of(&parts.extensions)?;
        seat.assign(&grant.user)?;
        let pass = Pass::new(&context.keys, key.clone());
        let permit = Permit::new(&context.store, pass, [token.id.clone()]);
        Ok(Self {
            grant,
            key,
            token,
            permit,
            seat,
        })
    }
}

impl Caller {
    /// Looks up a bucket, and fails unless `allowed` accepts this caller's grant for it.
    pub async fn bucket(
        &self,
        store: &Store,
        name: &str,
        allowed: impl FnOnce(&Grant, &Bucket) -> bool,
    ) -> Result<Bucket> {
        let bucket = store.bucket(name).await?;
        if allowed(&self.grant, &bucket) {
            Ok(bucket)
        } else {
            Err(denied())
        }
    }

    pub async fn readable(&self, store: &Store, bucket: &str, key: &str) -> Result<Bucket> {
        let allowed = |grant: &Grant, bucket: &Bucket| grant.may_read(bucket, key);
        let bucket = self.bucket(store, bucket, allowed).await?;
        self.permit.rely_on(Mode::Read, &bucket.name, key)?;
        Ok(bucket)
    }

    pub async fn writable(&self, store: &Store, bucket: &str, key: &str) -> Result<Bucket> {
        let allowed = |grant: &Grant, bucket: &Bucket| grant.may_write(bucket, key);
        let bucket = self.bucket(store, bucket, allowed).await?;
        self.permit.rely_on(Mode::Write, &bucket.name, key)?;
        Ok(bucket)
    }

    pub async fn configurable(&self, store: &Store, bucket: &str) -> Result<Bucket> {
        let bucket = self.bucket(store, bucket, Grant::may_configure).await?;
        self.permit.rely_on(Mode::Write, &bucket.name, "")?;
        Ok(bucket)
    }

    /// Looks up an object. Access is checked first, so the error does not reveal whether a
    /// forbidden object exists.
    pub async fn object(
        &self,
        store: &Store,
        bucket: &str,
        key: &str,
        version: Option<&str>,
    ) -> Result<Object> {
        let bucket = self.readable(store, bucket, key).await?;
        Ok(store.object(&bucket, key, version_id(version)?).await?)
    }
}

pub fn denied() -> Problem {
    Problem::forbidden(
        "access denied: the bucket is another user's, or the token or its key does not allow this",
    )
}
