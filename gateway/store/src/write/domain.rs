//! Keeps users apart: each has a chunker and a fingerprint key of their own.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use strew_dedup::{Chunker, Fingerprinter};

use crate::{Error, Result, keys::Keys, memory::Holder};

/// How one user's content is cut and named. Nothing in one domain matches anything in another.
pub(super) struct Domain {
    pub(super) chunker: Chunker,
    pub(super) fingerprinter: Fingerprinter,
    /// The user, as the budgets know them.
    pub(super) holder: Holder,
}

pub(super) struct Domains {
    keys: Keys,
    chunk_size: usize,
    by_owner: Mutex<HashMap<String, Arc<Domain>>>,
}

impl Domains {
    pub(super) fn new(keys: Keys, chunk_size: usize) -> Self {
        Self {
            keys,
            chunk_size,
            by_owner: Mutex::default(),
        }
    }

    /// The seed and the average length of `owner`'s chunker.
    pub(super) fn chunking(&self, owner: &str) -> ([u8; 32], usize) {
        (
            self.keys.derive("chunker", owner.as_bytes()),
            self.chunk_size,
        )
    }

    pub(super) fn of(&self, owner: &str) -> Result<Arc<Domain>> {
        if let Some(domain) = self.by_owner.lock().get(owner) {
            return Ok(domain.clone());
        }
        let (seed, chunk_size) = self.chunking(owner);
        let chunker =
            Chunker::new(&seed, chunk_size).map_err(|error| Error::Setup(error.to_string()))?;
        let fingerprinter = Fingerprinter::new(&self.keys.derive("fingerprint", owner.as_bytes()));
        let domain = Arc::new(Domain {
            chunker,
            fingerprinter,
            holder: Holder::of(owner),
        });
        self.by_owner
            .lock()
            .insert(owner.to_owned(), domain.clone());
        Ok(domain)
    }
}
