//! Verifies Signature Version 4 where `s3s` cannot: in requests that it would wrongly refuse, and
//! in bodies that bypass it.

use std::fmt::Write;

use http::{HeaderMap, request::Parts};
use percent_encoding::percent_decode_str;
use ring::{
    digest::{SHA256, digest},
    hmac,
};
use strew_store::Millis;
use time::{PrimitiveDateTime, macros::format_description};

use super::clock::{SKEW_MILLIS, check_clock};
use crate::{
    access::Keyring,
    s3::{
        credentials::with_key,
        error::{Result, refusal, require},
        wire::{self, Query, lookup},
    },
};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";

/// A signature as the client states it.
pub struct SigV4<'a> {
    pub key_id: &'a str,
    /// `date/region/s3/aws4_request`.
    pub scope: &'a str,
    pub date: &'a str,
    pub signature: &'a str,
    /// How many seconds a presigned URL is valid for. `None` for other requests.
    pub lifetime: Option<i64>,
    signed_headers: &'a str,
}

impl<'a> SigV4<'a> {
    pub fn new(credential: &'a str, date: &'a str, signature: &'a str) -> Option<Self> {
        let (key_id, scope) = credential.split_once('/')?;
        let region = scope
            .strip_prefix(date.get(..8)?)?
            .strip_prefix('/')?
            .strip_suffix("/s3/aws4_request")?;
        (!region.contains('/')).then_some(Self {
            key_id,
            scope,
            date,
            signature,
            lifetime: None,
            signed_headers: "",
        })
    }

    pub fn from_headers(headers: &'a HeaderMap) -> Option<Self> {
        let mut fields = wire::header(headers, "authorization")?
            .strip_prefix(ALGORITHM)?
            .split(',')
            .map(str::trim);
        let mut field = |name| fields.next()?.strip_prefix(name);
        let credential = field("Credential=")?;
        let signed_headers = field("SignedHeaders=")?;
        Some(Self {
            signed_headers,
            ..Self::new(
                credential,
                wire::header(headers, "x-amz-date")?,
                field("Signature=")?,
            )?
        })
    }

    pub fn from_query(query: &'a Query<'a>) -> Option<Self> {
        let field = |name| lookup(query, name);
        field("X-Amz-Algorithm").filter(|algorithm| *algorithm == ALGORITHM)?;
        Some(Self {
            signed_headers: field("X-Amz-SignedHeaders")?,
            lifetime: Some(field("X-Amz-Expires")?.parse().ok()?),
            ..Self::new(
                field("X-Amz-Credential")?,
                field("X-Amz-Date")?,
                field("X-Amz-Signature")?,
            )?
        })
    }

    pub fn covers(&self, header: &str) -> bool {
        self.signed_headers
            .split(';')
            .any(|signed| signed == header)
    }

    /// Whether `s3s` accepts the region.
    pub fn has_plain_region(&self) -> bool {
        self.scope.split('/').nth(1).is_some_and(|region| {
            region
                .bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-')
        })
    }

    pub fn signing_key(&self, keys: &Keyring) -> Result<SigningKey> {
        let secret = with_key(keys, self.key_id, |key| {
            format!("AWS4{}", key.secret.expose())
        })?;
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let derive =
            |parent: hmac::Key, step: &str| key(hmac::sign(&parent, step.as_bytes()).as_ref());
        Ok(SigningKey(
            self.scope.split('/').fold(key(secret.as_bytes()), derive),
        ))
    }

    /// Verifies the time and the signature of a request, but not its body.
    pub fn verify(&self, keys: &Keyring, now: Millis, head: &Parts, query: &Query<'_>) -> Result {
        let time = PrimitiveDateTime::parse(
            self.date,
            format_description!("[year][month][day]T[hour][minute][second]Z"),
        );
        let time = time.map_err(|_| refusal!(AccessDenied, "x-amz-date is not valid"))?;
        let time = time.assume_utc().unix_timestamp() * 1000;
        let payload = match self.lifetime {
            Some(seconds) => {
                let valid = time - SKEW_MILLIS..=time.saturating_add(seconds.saturating_mul(1000));
                require!(
                    valid.contains(&now),
                    AccessDenied,
                    "Request has expired, or is not yet valid"
                );
                "UNSIGNED-PAYLOAD"
            }
            None => {
                check_clock(now, time)?;
                let payload = wire::header(&head.headers, "x-amz-content-sha256");
                payload.ok_or_else(|| {
                    refusal!(InvalidRequest, "missing header: x-amz-content-sha256")
                })?
            }
        };
        let request = hex::encode(digest(
            &SHA256,
            self.canonical_request(head, query, payload).as_bytes(),
        ));
        self.signing_key(keys)?.verify(
            &format!("{ALGORITHM}\n{}\n{}\n{request}", self.date, self.scope),
            self.signature,
        )
    }

    fn canonical_request(&self, head: &Parts, query: &Query<'_>, payload: &str) -> String {
        let signed = query.iter().filter(|(name, _)| name != "X-Amz-Signature");
        let mut pairs: Vec<_> = signed
            .map(|(name, value)| [name, value].map(|text| wire::encode_component(text)))
            .collect();
        pairs.sort_unstable();
        let query: Vec<_> = pairs.iter().map(|pair| pair.join("=")).collect();

        let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
        let mut text = format!(
            "{}\n{}\n{}\n",
            head.method,
            wire::encode_path(&path),
            query.join("&")
        );
        for name in self.signed_headers.split(';') {
            let tidy = |value: &[u8]| {
                String::from_utf8_lossy(value)
                    .split_whitespace()
                    .collect::<Vec<_>>()
                    .join(" ")
            };
            let mut values: Vec<_> = head
                .headers
                .get_all(name)
                .iter()
                .map(|value| tidy(value.as_bytes()))
                .collect();
            if values.is_empty() && name == "host" {
                values.extend(head.uri.authority().map(ToString::to_string));
            }
            let _ = writeln!(text, "{name}:{}", values.join(","));
        }
        format!("{text}\n{}\n{payload}", self.signed_headers)
    }
}

/// The key that SigV4 derives from a secret for one day and region.
pub struct SigningKey(hmac::Key);

impl SigningKey {
    /// Checks a signature in hex, in constant time.
    pub fn verify(&self, text: &str, signature: &str) -> Result {
        verify_mac(&self.0, text, &hex::decode(signature).unwrap_or_default())
    }
}

pub fn verify_mac(key: &hmac::Key, text: &str, signature: &[u8]) -> Result {
    hmac::verify(key, text.as_bytes(), signature).map_err(|_| {
        refusal!(
            SignatureDoesNotMatch,
            "the signature does not match; check the secret key"
        )
    })
}
