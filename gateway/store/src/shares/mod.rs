//! Moves packs to and from the backends: writes their shares, fetches them, and checks them.

mod documents;
mod fetch;
mod handle;
mod verdict;
mod verify;

pub(crate) use documents::{Document, DocumentShares};
pub(crate) use fetch::{Fetch, Opened, SealedObserver};
pub(crate) use handle::ShareStore;
pub(crate) use verdict::{Damage, Verdict};
pub(crate) use verify::{Findings, is_verified};
