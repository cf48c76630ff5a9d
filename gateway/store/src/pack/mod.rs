//! Packs: the immutable unit that is encrypted, coded and scattered. docs/format.md describes the bytes.

mod compress;
pub(crate) mod document;
mod fetch;
mod id;
mod layout;
mod seal;
mod share;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use compress::Payload;
pub(crate) use fetch::{Fetch, Opened, Peek, read_slots};
pub(crate) use id::{Author, Kind, PackId};
pub(crate) use layout::{Layout, Place};
pub(crate) use seal::{Item, OVERHEAD, open, pack_cipher, seal};
pub(crate) use share::Coder;

use crate::{Millis, Result, backend::Pool, engine::Engine, environment::CODING_SPEEDUP};

/// The most that a data pack holds. A pack of one chunk is not held to it.
pub(crate) const MAX_BYTES: usize = 16 << 20;

/// HMAC-SHA-1 of a chunk under its owner's key.
pub(crate) type Fingerprint = [u8; 20];

/// All it takes to read a pack, given the master key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pack {
    pub(crate) facts: Facts,
    pub(crate) layout: Arc<Layout>,
    /// A bit for each share that is known to be absent or damaged.
    pub(crate) missing: u64,
}

/// What never changes about a pack.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub(crate) id: PackId,
    /// Its length with padding, before coding.
    pub(crate) len: u32,
    /// Its length without padding.
    pub(crate) used: u32,
    /// The length of each share.
    pub(crate) share_len: u32,
    pub(crate) created: Millis,
    /// Its key, wrapped by the master key.
    pub(crate) key: [u8; 32],
}

/// Where a chunk lies in its pack.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub(crate) fingerprint: Fingerprint,
    pub(crate) at: u32,
    /// Bytes in the pack.
    pub(crate) len: u32,
    /// Bytes of content.
    pub(crate) size: u32,
}

impl Pack {
    pub(crate) fn number(&self) -> i64 {
        self.facts.id.number
    }

    /// The id that share `index` is stored under.
    pub(crate) fn share_id(&self, index: usize) -> PackId {
        PackId { seq: self.layout.places[index].moved.unwrap_or(self.facts.id.seq), ..self.facts.id }
    }

    /// The backends whose shares are not known to be absent or damaged.
    pub(crate) fn holders(&self) -> impl Iterator<Item = &str> {
        let places = self.layout.places.iter().enumerate();
        places.filter(|(index, _)| self.missing >> index & 1 == 0).map(|(_, place)| place.backend.as_str())
    }

    /// Seals `items` and scatters the shares, of which `quorum` must arrive.
    pub(crate) async fn write(
        engine: &Engine,
        pool: &Pool,
        id: PackId,
        items: Vec<Item>,
        quorum: usize,
    ) -> Result<(Self, Vec<Slot>)> {
        let (keys, env, layout) = (engine.keys.clone(), engine.env.clone(), pool.layout.clone());
        let bytes = items.iter().map(Item::len).sum::<usize>() / CODING_SPEEDUP;
        let sealing = engine.env.cpu(bytes, move || seal(&keys, &env, &layout, id, items));
        // The lineage shows whose a journal entry is.
        let noting = async { if id.kind == Kind::Journal { Ok(()) } else { engine.catalog.begin_writing(id).await } };
        let ((facts, slots, shares), ()) = futures::try_join!(sealing, noting)?;
        let missing = pool.scatter(id, shares, quorum).await?;
        Ok((Self { facts, layout: pool.layout.clone(), missing }, slots))
    }
}
