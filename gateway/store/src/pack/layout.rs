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
    backend::{Site, SiteId},
    keys::{prefix, sha256},
    record::{Record, encode, read_plain, write_plain},
};

/// A cache of parsed codes, by descriptor. Only authenticated descriptors get here, so the cache
/// stays small.
static CODES: LazyLock<Mutex<HashMap<Vec<u8>, Arc<Code>>>> = LazyLock::new(Mutex::default);

/// A pack's code, and the backend of each of its shares. Many packs have the same layout.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layout {
    /// The code's descriptor, matrix included.
    pub(crate) code: Vec<u8>,
    /// The place of each share, by share index.
    pub(crate) places: Vec<Place>,
    /// Every share that may ever have been sent anywhere, those in `places` included. A layout of
    /// format 1 has none.
    pub(crate) receipts: Vec<Receipt>,
}

/// Says that an account may have been sent a share. A provider can keep what it is told to delete,
/// so a receipt stays for as long as its pack.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) share: u8,
    pub(crate) account: SiteId,
    /// The domain that the account was in at the time.
    pub(crate) domain: SiteId,
}

impl Receipt {
    pub(crate) fn new(share: usize, site: &Site) -> Self {
        Self {
            share: share as u8,
            account: site.account,
            domain: site.domain().id,
        }
    }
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
    /// The place of a share that has not been moved.
    pub(crate) fn at(backend: &str) -> Self {
        Self {
            backend: backend.into(),
            moved: None,
        }
    }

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
        i64::from_be_bytes(prefix(&sha256(&encode(self))))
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
        let good = self.holders(missing).filter(|name| counts(name));
        Ok(good.count() as i64 - self.code()?.k() as i64)
    }

    /// The backends whose shares are not `missing`.
    pub(crate) fn holders(&self, missing: ShareSet) -> impl Iterator<Item = &str> {
        let good = self.shares() - missing;
        good.iter().map(|index| self.places[index].backend.as_str())
    }

    /// Whether a share may have been sent to a backend that it does not lie at.
    pub(crate) fn has_former_places(&self) -> bool {
        self.receipts.len() > self.places.len()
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

/// Version 2 adds the receipts.
impl Record for Layout {
    fn version(&self) -> u8 {
        if self.receipts.is_empty() { 1 } else { 2 }
    }

    fn write_fields(&self, out: &mut Vec<u8>) {
        write_plain(out, &(&self.code, &self.places));
        if self.version() == 2 {
            write_plain(out, &self.receipts);
        }
    }

    fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            code: read_plain(input)?,
            places: read_plain(input)?,
            receipts: match version {
                1 => Vec::new(),
                2 => read_plain(input)?,
                _ => return None,
            },
        })
    }
}

/// The code that a descriptor stands for.
pub(crate) fn code_of(descriptor: &[u8]) -> Result<Arc<Code>> {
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
