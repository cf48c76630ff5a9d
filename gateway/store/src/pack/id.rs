//! Pack ids, and the names that hide them from backends.
//!
//! A name is the id, encrypted and authenticated under the master key. To a provider it is random. To Strew it says
//! what the object is without a download, and proves that Strew wrote it.

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::keys::{Keys, prefix};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Kind {
    #[default]
    Claim,
    Data,
    Journal,
    Snapshot,
}

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Claim, Self::Data, Self::Journal, Self::Snapshot];

    pub(crate) fn folder(self) -> &'static str {
        ["claims", "packs", "journal", "snapshots"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PackId {
    pub(crate) kind: Kind,
    /// A journal entry's number; a snapshot's last entry; for data, the newest entry known when the pack was begun.
    pub(crate) seq: i64,
    /// Of the claim that an entry, or a snapshot's last entry, was written under.
    pub(crate) generation: u32,
    /// Counts the parts of a snapshot.
    pub(crate) part: u32,
    /// Random and positive: the pack's key in the catalog. The parts of a snapshot are numbered in a row.
    pub(crate) number: i64,
}

impl PackId {
    pub(crate) fn new(kind: Kind, seq: i64, generation: u32, number: i64) -> Self {
        Self { kind, seq, generation, part: 0, number }
    }

    pub(crate) fn to_bytes(self) -> [u8; 24] {
        let mut bytes = [0; 24];
        bytes[..8].copy_from_slice(&self.seq.to_be_bytes());
        bytes[0] = self.kind as u8;
        bytes[8..12].copy_from_slice(&self.generation.to_be_bytes());
        bytes[12..16].copy_from_slice(&self.part.to_be_bytes());
        bytes[16..].copy_from_slice(&self.number.to_be_bytes());
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8; 24]) -> Option<Self> {
        let [first, second, third] = [0, 1, 2].map(|word| u64::from_be_bytes(bytes.as_chunks().0[word]));
        let (kind, seq) = (*Kind::ALL.get(usize::from(bytes[0]))?, (first << 8 >> 8) as i64);
        Some(Self { kind, seq, generation: (second >> 32) as u32, part: second as u32, number: third as i64 })
    }

    pub(crate) fn path(self, keys: &Keys) -> Path {
        let id = self.to_bytes();
        let tag = prefix(&keys.derive("name tag", &id));
        let name = hex::encode([&tag[..], &mask(keys, &tag, &id)].concat());
        match self.kind {
            Kind::Data => Path::from_iter([self.kind.folder(), &name[..2], &name]),
            _ => Path::from_iter([self.kind.folder(), &name]),
        }
    }

    /// `None` for anything that was not written under this master key, at this very path.
    pub(crate) fn from_path(keys: &Keys, path: &Path) -> Option<Self> {
        let mut name = [0; 32];
        hex::decode_to_slice(path.filename()?, &mut name).ok()?;
        Self::from_bytes(&mask(keys, &prefix(&name), name.last_chunk()?)).filter(|id| id.path(keys) == *path)
    }
}

fn mask(keys: &Keys, tag: &[u8; 8], bytes: &[u8; 24]) -> [u8; 24] {
    let mask = keys.derive("name mask", tag);
    std::array::from_fn(|i| bytes[i] ^ mask[i])
}
