//! Who is calling: an access key by Basic auth, which buys a token, or a token, which opens everything else.
//!
//! Basic auth opens no object route, because a browser that has once been given a password sends it by itself.

mod pass;
mod throttle;

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, FromRequestParts};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::{
    StatusCode,
    header::{AUTHORIZATION, RETRY_AFTER, WWW_AUTHENTICATE},
    request::Parts,
};
pub use pass::{Claims, Pass, Refused, is_revoked, lifetime, revoke};
use serde::{Deserialize, Serialize};
use strew_store::{Bucket, Object};
pub use throttle::Throttle;

use super::{
    extract::version_id,
    problem::{Problem, Result},
};
use crate::{
    access::{AccessKey, Grant},
    app::App,
};

/// An access key whose id and secret came by Basic auth.
pub struct Login(pub AccessKey);

impl Login {
    /// Asks for another key.
    pub fn refusal(detail: &str) -> Problem {
        unauthorized(r#"Basic realm="strew", charset="UTF-8""#, "invalid_login", detail)
    }
}

impl FromRequestParts<App> for Login {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let pair =
            credentials(parts, "basic").and_then(|text| String::from_utf8(BASE64_STANDARD.decode(text).ok()?).ok());
        let Some((id, secret)) = pair.as_deref().and_then(|pair| pair.split_once(':')) else {
            return Err(Self::refusal("send an access key's id and secret by Basic auth"));
        };
        let keys = app.keys();
        let address = parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip());
        // Unknown ids count as one, or making them up would fill the throttle's table.
        let counted = if keys.get(id).is_some() { id } else { "" };
        match app.logins.attempt(address, counted, std::time::Instant::now(), || keys.verify(id, secret)) {
            Ok(key) => Ok(Self(key.ok_or_else(|| Self::refusal("the key id or the secret is wrong"))?.clone())),
            Err(wait) => {
                let seconds = wait.as_secs() + 1;
                let detail = format!("too many failed logins; try again in {seconds} s");
                Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many_logins", detail).with(RETRY_AFTER, seconds))
            }
        }
    }
}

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
        grant.narrow(self.bucket.as_deref(), self.prefix.as_deref(), self.read_only)
    }
}

/// The bearer of a valid token.
pub struct Caller {
    /// What the token's key may do now, within the token's scope.
    pub grant: Grant,
    pub(super) key: AccessKey,
    pub(super) token: Pass<Scope>,
}

impl FromRequestParts<App> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let Some(text) = credentials(parts, "bearer") else {
            let detail = "send `Authorization: Bearer <token>`, with a token from POST /_strew/v1/tokens";
            return Err(unauthorized(r#"Bearer realm="strew""#, "no_token", detail));
        };
        let refuse = |why: Refused| {
            unauthorized(r#"Bearer realm="strew", error="invalid_token""#, "invalid_token", &format!("the token {why}"))
        };
        let (token, key) = Pass::<Scope>::verify(app, text).await?.map_err(refuse)?;
        let grant = token.claims.of(&key.grant).ok_or_else(|| refuse(Refused::Invalid))?;
        Ok(Self { grant, key, token })
    }
}

impl Caller {
    /// Looks a bucket up for something that `allowed` says this caller may do there.
    pub async fn bucket(&self, app: &App, name: &str, allowed: impl FnOnce(&Grant, &Bucket) -> bool) -> Result<Bucket> {
        let bucket = app.store.bucket(name).await?;
        if allowed(&self.grant, &bucket) { Ok(bucket) } else { Err(denied()) }
    }

    pub async fn readable(&self, app: &App, bucket: &str, key: &str) -> Result<Bucket> {
        self.bucket(app, bucket, |grant, bucket| grant.may_read(bucket, key)).await
    }

    pub async fn writable(&self, app: &App, bucket: &str, key: &str) -> Result<Bucket> {
        self.bucket(app, bucket, |grant, bucket| grant.may_write(bucket, key)).await
    }

    /// Access is checked first, so the answer says nothing of objects out of reach.
    pub async fn object(&self, app: &App, bucket: &str, key: &str, version: Option<&str>) -> Result<Object> {
        let bucket = self.readable(app, bucket, key).await?;
        Ok(app.store.object(&bucket, key, version_id(version)?).await?)
    }
}

pub fn denied() -> Problem {
    Problem::forbidden("access denied: the bucket is another user's, or the token or its key does not allow this")
}

fn credentials<'a>(parts: &'a Parts, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = parts.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(credentials.trim())
}

fn unauthorized(challenge: &'static str, code: &'static str, detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, code, detail).with(WWW_AUTHENTICATE, challenge)
}
