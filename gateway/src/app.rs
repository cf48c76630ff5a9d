//! What every front door is given.

use std::sync::Arc;

use arc_swap::ArcSwap;
use strew_store::Store;

use crate::{access::Keys, rest::Throttle};

/// A serving gateway. Cheap to clone.
#[derive(Clone)]
pub struct App {
    pub store: Store,
    pub settings: Arc<Settings>,
    /// Counts failed logins, for every route that takes a secret.
    pub logins: Arc<Throttle>,
    keys: Arc<ArcSwap<Keys>>,
}

/// The part of the configuration that front doors read. It is fixed until a restart.
#[derive(Clone, Debug)]
pub struct Settings {
    /// In lower case. `bucket.<domain>` names a bucket, and no other host name does.
    pub domain: Option<String>,
    /// Whether public ACLs take effect.
    pub public_access: bool,
    /// Whether S3 requests may be signed with Signature Version 2.
    pub signature_v2: bool,
    /// Whether the listener speaks TLS.
    pub tls: bool,
}

impl App {
    pub fn new(store: Store, settings: Settings, keys: Keys) -> Self {
        Self {
            store,
            settings: Arc::new(settings),
            logins: Arc::default(),
            keys: Arc::new(ArcSwap::from_pointee(keys)),
        }
    }

    /// The access keys as of now. Ask again for each request: a reload may have withdrawn one.
    pub fn keys(&self) -> Arc<Keys> {
        self.keys.load_full()
    }

    pub fn replace_keys(&self, keys: Keys) {
        self.keys.store(Arc::new(keys));
    }
}
