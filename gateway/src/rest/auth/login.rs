//! Authenticates an access key by Basic auth.

use axum::extract::{FromRef, FromRequestParts};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::{StatusCode, header::RETRY_AFTER, request::Parts};

use super::scheme::{credentials, unauthorized};
use crate::{
    access::{AccessKey, LoginError, Logins},
    origin::Origin,
    rest::problem::{Problem, Result},
};

/// An access key whose id and secret came by Basic auth.
pub struct Login(pub AccessKey);

impl Login {
    /// A 401 that asks the client for other credentials.
    pub fn refusal(detail: &str) -> Problem {
        unauthorized(
            r#"Basic realm="strew", charset="UTF-8""#,
            "invalid_login",
            detail,
        )
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Login
where
    Logins: FromRef<S>,
{
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let pair = credentials(parts, "basic")
            .and_then(|text| String::from_utf8(BASE64_STANDARD.decode(text).ok()?).ok());
        let Some((id, secret)) = pair.as_deref().and_then(|pair| pair.split_once(':')) else {
            return Err(Self::refusal(
                "send an access key's id and secret by Basic auth",
            ));
        };
        let origin = Origin::of(&parts.extensions);
        match Logins::from_ref(state).verify(origin, id, secret) {
            Ok(key) => Ok(Self(key)),
            Err(LoginError::WrongCredentials) => {
                Err(Self::refusal("the key id or the secret is wrong"))
            }
            Err(LoginError::Throttled(throttled)) => {
                let seconds = throttled.seconds();
                let detail =
                    format!("too many failed logins or wrong signatures; try again in {seconds} s");
                Err(
                    Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many_logins", detail)
                        .with(RETRY_AFTER, seconds),
                )
            }
        }
    }
}
