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

/// Codes by their descriptors. Only authenticated descriptors get here, so it stays small.
static CODES: LazyLock<Mutex<HashMap<Vec<u8>, Arc<Code>>>> = LazyLock::new(Mutex::default);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// The code's descriptor, matrix included.
    pub(crate) code: Vec<u8>,
    /// One for each share.
    pub(crate) places: Vec<Place>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) backend: String,
    /// If the share was moved here: the journal entry at which that began, which stands in its name for the pack's
    /// `seq`. So no name is ever used twice, and a late deletion cannot hit a share that has moved in since.
    pub(crate) moved: Option<i64>,
}

impl Place {
    /// Stands in a dead pack's layout for a share that has been deleted. No backend has its name.
    pub(crate) const NOWHERE: Self = Self { backend: String::new(), moved: None };
}

impl Layout {
    /// Its key in the catalog.
    pub(crate) fn id(&self) -> i64 {
        i64::from_be_bytes(prefix(&sha256(&to_postcard(self))))
    }

    pub(crate) fn code(&self) -> Result<Arc<Code>> {
        code_of(&self.code)
    }

    /// How many shares there are beyond the k that reading needs, without the `missing` and at backends that `count`.
    pub(crate) fn spare_shares(&self, missing: ShareSet, counts: impl Fn(&str) -> bool) -> Result<i64> {
        let good =
            self.places.iter().enumerate().filter(|(index, place)| !missing.contains(*index) && counts(&place.backend));
        Ok(good.count() as i64 - self.code()?.k() as i64)
    }

    /// Every share.
    pub(crate) fn shares(&self) -> ShareSet {
        ShareSet::all(self.places.len())
    }

    pub(crate) fn index_of(&self, backend: &str) -> Option<usize> {
        self.places.iter().position(|place| place.backend == backend)
    }
}

pub(super) fn code_of(descriptor: &[u8]) -> Result<Arc<Code>> {
    if let Some(code) = CODES.lock().get(descriptor) {
        return Ok(code.clone());
    }
    let code = Code::from_bytes(descriptor).map_err(|error| Error::Setup(format!("a pack's code: {error}")))?;
    Ok(CODES.lock().entry(descriptor.to_vec()).or_insert(Arc::new(code)).clone())
}
