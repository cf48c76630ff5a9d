//! What must hold for any delta and any token.

use std::sync::{Arc, OnceLock};

use axum::response::IntoResponse;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use bytes::Bytes;
use http::StatusCode;
use object_store::memory::InMemory;
use serde::{Deserialize, Serialize};
use strew_store::{BackendOptions, MasterKey, Millis, Options, PoolOptions, Store, limits};
use tempfile::TempDir;
use tokio::runtime::{self, Runtime};

use super::{
    auth::{Claims, Refused, Scope, Signed, revoke},
    delta::{HEADER, Malformed, Parser, Step},
};
use crate::access::{AccessKey, Keyring};

/// `input` is the size of a frame, and a delta. Framing does not matter, what was parsed can be
/// written and parsed again, and a delta that is cut within a step is refused.
pub fn delta(input: &[u8]) {
    let [step, body @ ..] = input else {
        return;
    };
    let whole = steps(body, usize::MAX);
    assert_eq!(steps(body, usize::from(*step) + 1), whole);
    let Ok(parsed) = whole else {
        return;
    };
    // Escaping may make a line too long if its names are longer than any that exists.
    let is_overlong = |step: &Step| {
        matches!(step, Step::From { bucket, key, version }
            if key.len() > limits::KEY_BYTES || bucket.len() + version.as_ref().map_or(0, String::len) > 512)
    };
    if parsed.iter().any(is_overlong) {
        return;
    }
    let mut written = HEADER.as_bytes().to_vec();
    parsed.iter().for_each(|step| step.write(&mut written));
    assert!(steps(&written[..written.len() - 1], usize::MAX).is_err());
    assert_eq!(steps(&written, usize::MAX), Ok(parsed));
}

/// The steps of a delta, with adjacent data joined.
fn steps(body: &[u8], frame_len: usize) -> Result<Vec<Step>, Malformed> {
    let mut parser = Parser::default();
    let mut steps = Vec::new();
    for mut frame in body.chunks(frame_len).map(Bytes::copy_from_slice) {
        while let Some(step) = parser.next(&mut frame)? {
            match (steps.last_mut(), step) {
                (Some(Step::Data(data)), Step::Data(more)) => {
                    *data = [&data[..], &more].concat().into();
                }
                (_, step) => steps.push(step),
            }
        }
        assert!(frame.is_empty());
    }
    parser.finish().map(|()| steps)
}

/// The first byte of `input` says what the rest is taken for.
pub fn token(keys: &Keyring, input: &[u8]) {
    static ISSUER: OnceLock<Issuer> = OnceLock::new();
    let issuer = ISSUER.get_or_init(|| Issuer::new(keys));
    match input {
        [b't', text @ ..] => issuer.present(text),
        [b'T', edit @ ..] => issuer.present(&edited(&issuer.token, edit)),
        [b'i', id @ ..] => issuer.revoke(id),
        [b'I', edit @ ..] => issuer.revoke(&edited(&issuer.id, edit)),
        [b'j', json @ ..] => {
            let (_, signature) = issuer.token.rsplit_once('.').unwrap();
            issuer.present(format!("strew1.{}.{signature}", BASE64.encode(json)).as_bytes());
            issuer.sign(json);
        }
        _ => {}
    }
}

/// `edit` is a position, a number of bytes to take out there, and the bytes to put in.
fn edited(text: &str, edit: &[u8]) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    if let [at, cut, new @ ..] = edit {
        let start = usize::from(*at).min(bytes.len());
        let end = (start + usize::from(*cut)).min(bytes.len());
        bytes.splice(start..end, new.iter().copied());
    }
    bytes
}

/// Claims that are written as a token's are, but are of another kind.
#[derive(Serialize, Deserialize)]
struct OtherKind(Scope);

impl Claims for OtherKind {
    const KIND: &str = "link";
}

/// A store in which the key `ann` has issued one token.
struct Issuer {
    runtime: Runtime,
    store: Store,
    keys: Keyring,
    ann: AccessKey,
    bob: AccessKey,
    token: String,
    id: String,
    _dir: TempDir,
}

impl Issuer {
    fn new(keys: &Keyring) -> Self {
        let runtime = runtime::Builder::new_current_thread().enable_time().build();
        let runtime = runtime.unwrap();
        let dir = tempfile::tempdir().unwrap();
        let backend = |name| BackendOptions::new(name, Arc::new(InMemory::new()));
        let pool = PoolOptions::new(2, ["a", "b", "c"].map(backend).into());
        let options = Options::new(MasterKey::from([1; 32]), dir.path(), pool);
        let store = runtime.block_on(Store::init(options)).unwrap();
        let [ann, bob] = ["ann", "bob"].map(|id| keys.current().get(id).unwrap().clone());
        let signed = Signed::new(&store, &ann, Millis::MAX / 2, Scope::default());
        Self {
            token: signed.sign(&store, &ann),
            id: signed.id,
            runtime,
            store,
            keys: keys.clone(),
            ann,
            bob,
            _dir: dir,
        }
    }

    fn verify<T: Claims>(&self, text: &str) -> Result<(Signed<T>, AccessKey), Refused> {
        let verify = Signed::verify(&self.store, &self.keys, text);
        self.runtime.block_on(verify).unwrap()
    }

    /// The token that was issued is accepted, and no other text is.
    fn present(&self, text: &[u8]) {
        let text = String::from_utf8_lossy(text);
        match self.verify::<Scope>(&text) {
            Ok(_) => assert_eq!(text, self.token),
            Err(why) => assert!(matches!(why, Refused::Invalid) && text != self.token),
        }
    }

    /// No id but the one that was issued revokes anything, and that only for its key and its kind.
    fn revoke(&self, id: &[u8]) {
        let id = String::from_utf8_lossy(id);
        let mut outcomes = Vec::new();
        self.runtime.block_on(async {
            outcomes.push(revoke::<Scope>(&self.store, &self.bob, &id).await);
            outcomes.push(revoke::<OtherKind>(&self.store, &self.ann, &id).await);
            if id != self.id {
                outcomes.push(revoke::<Scope>(&self.store, &self.ann, &id).await);
            }
        });
        for outcome in outcomes {
            let status = outcome.unwrap_err().into_response().status();
            assert_eq!(status, StatusCode::NOT_FOUND);
        }
    }

    /// Claims that `ann` signs come back as they were, and only as hers, as a token, and in time.
    fn sign(&self, json: &[u8]) {
        let Ok(signed) = serde_json::from_slice::<Signed<Scope>>(json) else {
            return;
        };
        let sent = serde_json::to_value(&signed).unwrap();
        let text = signed.sign(&self.store, &self.ann);
        assert!(self.verify::<OtherKind>(&text).is_err());
        let before = self.store.now();
        match self.verify::<Scope>(&text) {
            Ok((received, key)) => {
                assert_eq!(serde_json::to_value(&received).unwrap(), sent);
                assert_eq!(key.grant, self.ann.grant);
                assert!(signed.expires > before);
            }
            Err(Refused::Invalid) => assert_ne!(sent["key_id"], "ann"),
            Err(Refused::Expired) => assert!(signed.expires <= self.store.now()),
            Err(Refused::Revoked) => panic!("nothing was revoked"),
        }
    }
}
