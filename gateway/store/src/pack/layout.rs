//! Which code a pack uses and where its shares lie.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use strew_codes::Code;

use super::ShareSet;
use crate::{
    Error, Result,
    keys::{prefix, sha256},
    record::to_postcard,
};

/// A cache of parsed codes, by descriptor. Only authenticated descriptors get here, so the cache
/// stays small.
static CODES: LazyLock<Mutex<HashMap<Vec<u8>, Arc<Code>>>> = LazyLock::new(Mutex::default);

/// A pack's code, and the backend of each of its shares. Many packs have the same layout.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// The code's descriptor, matrix included.
    pub(crate) code: Vec<u8>,
    /// The place of each share, by share index.
    pub(crate) places: Vec<Place>,
}

/// Where one share lies.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) backend: String,
    /// Set if the share was moved here: the number of the journal entry at which the move began.
    /// That number replaces the pack's `seq` in the share's name. So no name is ever used twice,
    /// and a late deletion cannot hit a share that has moved in since.
    pub(crate) moved: Option<i64>,
}

impl Place {
    /// The place, in a dead pack's layout, of a share that has been deleted. No backend has an
    /// empty name.
    pub(crate) const NOWHERE: Self = Self {
        backend: String::new(),
        moved: None,
    };
}

impl Layout {
    /// The layout's key in the catalog: a hash of its content.
    pub(crate) fn id(&self) -> i64 {
        i64::from_be_bytes(prefix(&sha256(&to_postcard(self))))
    }

    pub(crate) fn code(&self) -> Result<Arc<Code>> {
        code_of(&self.code)
    }

    /// How many shares there are beyond the k that reading needs. Only shares that are not
    /// `missing`, at backends for which `counts` is true, are counted.
    pub(crate) fn spare_shares(
        &self,
        missing: ShareSet,
        counts: impl Fn(&str) -> bool,
    ) -> Result<i64> {
        let good = self
            .places
            .iter()
            .enumerate()
            .filter(|(index, place)| !missing.contains(*index) && counts(&place.backend));
        Ok(good.count() as i64 - self.code()?.k() as i64)
    }

    /// Every share.
    pub(crate) fn shares(&self) -> ShareSet {
        ShareSet::all(self.places.len())
    }

    pub(crate) fn index_of(&self, backend: &str) -> Option<usize> {
        self.places
            .iter()
            .position(|place| place.backend == backend)
    }
}

pub(super) fn code_of(descriptor: &[u8]) -> Result<Arc<Code>> {
    if let Some(code) = CODES.lock().get(descriptor) {
        return Ok(code.clone());
    }
    let code = Code::from_bytes(descriptor)
        .map_err(|error| Error::Setup(format!("a pack's code: {error}")))?;
    Ok(CODES
        .lock()
        .entry(descriptor.to_vec())
        .or_insert(Arc::new(code))
        .clone())
}
