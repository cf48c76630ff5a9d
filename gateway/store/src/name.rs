//! Pack ids, and the names that hide them from backends.
//!
//! A name is the id, encrypted and authenticated under the master key. To a provider it is random. To Strew it says
//! what the object is without a download, and proves that Strew wrote it.

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::keys::{Keys, prefix};

/// Random, and the same for the whole life of a store.
pub(crate) type StoreId = [u8; 16];

/// HMAC-SHA-1 of a chunk under its owner's key.
pub(crate) type Fingerprint = [u8; 20];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Kind {
    #[default]
    Claim,
    Data,
    Journal,
    Snapshot,
    /// Says which backends and code are in force.
    Roster,
    /// Holds room that can be given up.
    Ballast,
}

impl Kind {
    pub(crate) const ALL: [Self; 6] =
        [Self::Claim, Self::Data, Self::Journal, Self::Snapshot, Self::Roster, Self::Ballast];
    /// The kinds that are coded into shares. The others hold nothing that a user stored.
    pub(crate) const SHARED: [Self; 3] = [Self::Data, Self::Journal, Self::Snapshot];

    pub(crate) fn folder(self) -> &'static str {
        match self {
            // One listing shows both.
            Self::Claim | Self::Roster => "claims",
            Self::Data => "packs",
            Self::Journal => "journal",
            Self::Snapshot => "snapshots",
            Self::Ballast => "ballast",
        }
    }
}

/// The claim that a journal entry was written under. Catalogs that cannot see each other's claims may pick the same
/// generation, and the random tag then tells them apart. In format 1 it is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Author {
    pub(crate) generation: u32,
    pub(crate) tag: u16,
}

impl Author {
    pub(crate) fn of_claim(claim: PackId) -> Self {
        Self { generation: claim.generation, tag: (claim.number as u16).max(1) }
    }

    pub(crate) fn to_int(self) -> i64 {
        i64::from(self.tag) << 32 | i64::from(self.generation)
    }

    pub(crate) fn from_int(number: i64) -> Self {
        Self { generation: number as u32, tag: (number >> 32) as u16 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct PackId {
    pub(crate) kind: Kind,
    /// A journal entry's number; a snapshot's last entry; for data, the newest entry known when the pack was begun.
    pub(crate) seq: i64,
    /// Of the claim that an entry, or a snapshot's last entry, was written under.
    pub(crate) generation: u32,
    /// In an entry or a snapshot: its author's tag, and below that 16 bits that count a snapshot's parts.
    /// In a claim: where its catalog lives. In a roster: a hash of what it says.
    pub(crate) part: u32,
    /// Random and positive: the pack's key in the catalog. The parts of a snapshot are numbered in a row.
    pub(crate) number: i64,
}

impl PackId {
    pub(crate) fn new(kind: Kind, seq: i64, generation: u32, number: i64) -> Self {
        Self { kind, seq, generation, part: 0, number }
    }

    /// Of a journal entry, or of the first part of a snapshot.
    pub(crate) fn document(kind: Kind, seq: i64, author: Author, number: i64) -> Self {
        Self { kind, seq, generation: author.generation, part: u32::from(author.tag) << 16, number }
    }

    pub(crate) fn author(self) -> Author {
        Author { generation: self.generation, tag: (self.part >> 16) as u16 }
    }

    pub(crate) fn is_first_part(self) -> bool {
        self.part as u16 == 0
    }

    /// The part of a snapshot that follows this one, if there can be one.
    pub(crate) fn next_part(self) -> Option<Self> {
        (self.part as u16 != u16::MAX).then(|| Self { part: self.part + 1, number: self.number + 1, ..self })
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
        let kind = *Kind::ALL.get(usize::from(bytes[0]))?;
        let seq = (first << 8 >> 8) as i64;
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
