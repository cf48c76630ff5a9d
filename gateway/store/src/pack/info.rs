//! What the catalog knows of a pack.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Layout, ShareSet};
use crate::{
    Millis,
    name::{Fingerprint, PackId},
};

/// Everything needed to read a pack, given the master key.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pack {
    pub(crate) info: PackInfo,
    pub(crate) layout: Arc<Layout>,
    /// The shares that are known to be absent or damaged.
    pub(crate) missing: ShareSet,
}

/// What never changes about a pack.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PackInfo {
    pub(crate) id: PackId,
    /// The pack's length with padding, before coding.
    pub(crate) len: u32,
    /// The pack's length without padding.
    pub(crate) used: u32,
    /// The length of each share.
    pub(crate) share_len: u32,
    pub(crate) created: Millis,
    /// The pack's key, wrapped by the master key.
    pub(crate) key: [u8; 32],
}

/// Where a chunk lies in its pack.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub(crate) fingerprint: Fingerprint,
    /// The chunk's offset in the pack.
    pub(crate) at: u32,
    /// The bytes that the chunk takes in the pack, compressed and encrypted.
    pub(crate) len: u32,
    /// The bytes of the chunk's plain content.
    pub(crate) size: u32,
}

impl Pack {
    pub(crate) fn number(&self) -> i64 {
        self.info.id.number
    }

    /// The id that share `index` is stored under.
    pub(crate) fn share_id(&self, index: usize) -> PackId {
        PackId {
            seq: self.layout.places[index].moved.unwrap_or(self.info.id.seq),
            ..self.info.id
        }
    }

    /// The backends whose shares are not known to be absent or damaged.
    pub(crate) fn holders(&self) -> impl Iterator<Item = &str> {
        self.layout.holders(self.missing)
    }
}
