//! Checks an access key's id and secret, with a rate limit on failures.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    keys::{AccessKey, Keyring},
    throttle::Throttle,
};
use crate::origin::Origin;

/// Clones share one count of failures, so every route that takes a secret must use a clone of the
/// same value.
#[derive(Clone)]
pub struct Logins {
    keys: Keyring,
    throttle: Arc<Throttle>,
}

pub enum LoginError {
    WrongCredentials,
    Throttled { wait: Duration },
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
        let keys = self.keys.current();
        // All unknown ids share one entry, so that invented ids cannot fill the throttle's table.
        let counted_id = if keys.get(id).is_some() { id } else { "" };
        match self
            .throttle
            .attempt(Some(origin.network()), counted_id, Instant::now(), || {
                keys.verify(id, secret)
            }) {
            Ok(key) => key.cloned().ok_or(LoginError::WrongCredentials),
            Err(wait) => Err(LoginError::Throttled { wait }),
        }
    }
}
