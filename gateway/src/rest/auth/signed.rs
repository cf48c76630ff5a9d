//! Signed claims that expire and can be revoked: the form of tokens and share links.
//!
//! Issuing claims stores nothing, so they are valid on every gateway and across restarts. The
//! signature covers the access key's secret, so changing or removing a key invalidates all that it
//! issued. Only revocations are stored, until the claims expire.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use http::StatusCode;
use ring::hmac;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use strew_store::{Millis, Store};
use subtle::ConstantTimeEq;

use crate::{
    access::{AccessKey, Keyring},
    rest::problem::{Problem, Result},
};

const VERSION: &str = "strew1";
const DAY: Millis = 86_400_000;
const MAX_LIFETIME_SECONDS: u64 = 90 * 86_400;

/// The content of a token or a share link.
pub trait Claims: Serialize + DeserializeOwned {
    /// Each kind is signed with its own key, so that one cannot stand for another.
    const KIND: &str;
}

/// Claims with their id, expiry and issuer. The text form is `strew1.<JSON>.<HMAC-SHA-256>`, both
/// in base64url.
#[derive(Serialize, Deserialize)]
pub struct Signed<T> {
    pub id: String,
    pub expires: Millis,
    key_id: String,
    pub claims: T,
}

/// Why a token or a link is not accepted. Each message continues "the token" or "the link".
#[derive(Debug, thiserror::Error)]
pub enum Refused {
    #[error("is not valid; it may be cut short, or its access key may have changed")]
    Invalid,
    #[error("has expired")]
    Expired,
    #[error("was revoked")]
    Revoked,
}

impl<T: Claims> Signed<T> {
    pub fn new(store: &Store, key: &AccessKey, expires: Millis, claims: T) -> Self {
        let key_id = key.grant.key_id.clone();
        Self {
            id: id(store, T::KIND, &key_id, expires, rand::random()),
            expires,
            key_id,
            claims,
        }
    }

    pub fn sign(&self, store: &Store, key: &AccessKey) -> String {
        let payload = BASE64.encode(serde_json::to_vec(self).expect("claims are plain data"));
        format!(
            "{VERSION}.{payload}.{}",
            Self::signature(store, key, &payload)
        )
    }

    /// Parses and verifies `text`, and returns it with the key that issued it. The outer error
    /// means that the catalog failed.
    pub async fn verify(
        store: &Store,
        keys: &Keyring,
        text: &str,
    ) -> Result<Result<(Self, AccessKey), Refused>> {
        Ok(match Self::authentic(store, keys, text) {
            None => Err(Refused::Invalid),
            Some((signed, _)) if signed.expires <= store.now() => Err(Refused::Expired),
            Some((signed, _)) if is_revoked(store, &signed.id).await? => Err(Refused::Revoked),
            Some(valid) => Ok(valid),
        })
    }

    fn authentic(store: &Store, keys: &Keyring, text: &str) -> Option<(Self, AccessKey)> {
        let (payload, signature) = text
            .strip_prefix(VERSION)?
            .strip_prefix('.')?
            .split_once('.')?;
        let signed: Self = serde_json::from_slice(&BASE64.decode(payload).ok()?).ok()?;
        let key = keys.current().get(&signed.key_id)?.clone();
        bool::from(
            Self::signature(store, &key, payload)
                .as_bytes()
                .ct_eq(signature.as_bytes()),
        )
        .then_some((signed, key))
    }

    fn signature(store: &Store, key: &AccessKey, payload: &str) -> String {
        BASE64.encode(mac(
            store,
            T::KIND,
            &format!("{payload}.{}", key.secret.expose()),
        ))
    }
}

/// The expiry time for a lifetime of `seconds` from now. Fails if that lifetime is not allowed.
pub fn lifetime(store: &Store, seconds: u64) -> Result<Millis> {
    if !(1..=MAX_LIFETIME_SECONDS).contains(&seconds) {
        return Err(Problem::invalid(format_args!(
            "expires_in is from 1 to {MAX_LIFETIME_SECONDS} seconds (90 days)"
        )));
    }
    Ok(store.now() + seconds as Millis * 1000)
}

/// Revokes a token or a link that `key` issued, on every gateway.
pub async fn revoke<T: Claims>(store: &Store, key: &AccessKey, given: &str) -> Result<()> {
    let number = |at: usize| {
        given
            .get(at..at + 16)
            .and_then(|digits| u64::from_str_radix(digits, 16).ok())
    };
    let issued = number(0).zip(number(16)).filter(|&(expires, nonce)| {
        id(store, T::KIND, &key.grant.key_id, expires as Millis, nonce)
            .as_bytes()
            .ct_eq(given.as_bytes())
            .into()
    });
    let Some((expires, _)) = issued else {
        let detail = format!("this access key issued no {} with that id", T::KIND);
        return Err(Problem::new(StatusCode::NOT_FOUND, "no_such_id", detail));
    };
    // The extra day covers gateways whose clocks lag.
    Ok(store
        .set_note(
            &revocation(given),
            Vec::new(),
            Some(expires as Millis + DAY),
        )
        .await?)
}

pub async fn is_revoked(store: &Store, id: &str) -> Result<bool> {
    Ok(store.note(&revocation(id)).await?.is_some())
}

/// The name of the note that revokes a token or a link.
pub fn revocation(id: &str) -> String {
    format!("rest/revoked/1/{id}")
}

/// Builds an id that proves its issuer and expiry, so that a revocation needs only the id.
fn id(store: &Store, kind: &str, key_id: &str, expires: Millis, nonce: u64) -> String {
    let start = format!("{expires:016x}{nonce:016x}");
    let proof = mac(store, &format!("{kind} id"), &format!("{start}{key_id}"));
    start + &hex::encode(&proof.as_ref()[..8])
}

fn mac(store: &Store, purpose: &str, message: &str) -> hmac::Tag {
    let key = hmac::Key::new(
        hmac::HMAC_SHA256,
        &store.derive_key(&format!("rest {purpose}")),
    );
    hmac::sign(&key, message.as_bytes())
}
