//! Packs: the immutable unit that is encrypted and coded into shares. This module turns bytes into
//! shares and back, and does no I/O. docs/format.md describes the bytes.

mod compress;
pub(crate) mod document;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod info;
mod layout;
mod loose;
mod seal;
mod share;
mod share_set;
#[cfg(test)]
mod tests;

pub(crate) use compress::Payload;
pub(crate) use info::{Pack, PackInfo, Slot};
pub(crate) use layout::{Layout, Place, Receipt, code_of};
pub(crate) use loose::LooseChunk;
pub(crate) use seal::{Item, OVERHEAD, open_chunk, pack_cipher, seal_pack};
pub(crate) use share::{Coder, Decoded, claimed_index};
pub(crate) use share_set::{Checked, ShareSet};
