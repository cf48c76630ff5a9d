//! The headers of HTTP authentication, for both Basic and Bearer.

use http::{
    StatusCode,
    header::{AUTHORIZATION, WWW_AUTHENTICATE},
    request::Parts,
};

use crate::rest::problem::Problem;

pub fn credentials<'a>(parts: &'a Parts, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = parts
        .headers
        .get(AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    given
        .eq_ignore_ascii_case(scheme)
        .then_some(credentials.trim())
}

pub fn unauthorized(challenge: &'static str, code: &'static str, detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, code, detail).with(WWW_AUTHENTICATE, challenge)
}

pub fn invalid_token(detail: &str) -> Problem {
    let challenge = r#"Bearer realm="strew", error="invalid_token""#;
    unauthorized(challenge, "invalid_token", detail)
}
