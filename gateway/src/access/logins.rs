//! Limits how fast a secret can be guessed, by a login or by a signature.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    keys::{AccessKey, Keyring},
    throttle::Throttle,
};
use crate::origin::Origin;

/// How many failures in a row are allowed before a login must wait.
const LOGIN_BURST: u32 = 10;
/// How many are allowed before a signed request must wait. A program with a mistyped secret sends
/// many requests at once, and its user should get to read what is wrong with them.
const SIGNATURE_BURST: u32 = 64;

/// Clones share one count of failures, so every route that takes a secret or a signature must use a
/// clone of the same value.
#[derive(Clone)]
pub struct Logins {
    keys: Keyring,
    throttle: Arc<Throttle>,
}

pub enum LoginError {
    WrongCredentials,
    Throttled(Throttled),
}

/// The client has failed too often with this key.
pub struct Throttled {
    wait: Duration,
}

impl Throttled {
    /// The value for `Retry-After`.
    pub fn seconds(&self) -> u64 {
        self.wait.as_secs() + 1
    }
}

impl Logins {
    pub fn new(keys: Keyring) -> Self {
        Self {
            keys,
            throttle: Arc::default(),
        }
    }

    /// The access keys that logins are checked against.
    pub fn keys(&self) -> &Keyring {
        &self.keys
    }

    pub fn verify(&self, origin: Origin, id: &str, secret: &str) -> Result<AccessKey, LoginError> {
        self.admit(origin, id, LOGIN_BURST)
            .map_err(LoginError::Throttled)?;
        let key = self.keys.current().verify(id, secret).cloned();
        key.ok_or_else(|| {
            self.count_failure(origin, id);
            LoginError::WrongCredentials
        })
    }

    /// Allows a signature to be checked. If it proves wrong, call [`Self::count_failure`] with no
    /// wait in between: a client could use a wait to have any number of guesses admitted at once.
    pub fn admit_signature(&self, origin: Origin, id: &str) -> Result<(), Throttled> {
        self.admit(origin, id, SIGNATURE_BURST)
    }

    pub fn count_failure(&self, origin: Origin, id: &str) {
        self.throttle
            .count_failure(origin.network(), self.counted_id(id), Instant::now());
    }

    fn admit(&self, origin: Origin, id: &str, burst: u32) -> Result<(), Throttled> {
        self.throttle
            .admit(origin.network(), self.counted_id(id), burst, Instant::now())
            .map_err(|wait| Throttled { wait })
    }

    /// All unknown ids share one entry, so that invented ids cannot fill the throttle's table.
    fn counted_id<'a>(&self, id: &'a str) -> &'a str {
        self.keys.current().get(id).map_or("", |_| id)
    }
}
