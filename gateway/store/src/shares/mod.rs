//! Moves packs to and from the backends: places and writes their shares, fetches them, and checks them.

mod documents;
mod fetch;
mod gauge;
mod handle;
mod hedge;
mod late;
mod place;
mod verdict;
mod verify;
mod write;

pub(crate) use documents::{Document, DocumentShares};
pub(crate) use fetch::{Fetch, Opened, SealedObserver};
pub(crate) use gauge::SMALL_TRANSFER;
pub(crate) use handle::ShareStore;
pub(crate) use place::{Fitness, MayTake};
pub(crate) use verdict::{Damage, Verdict};
pub(crate) use verify::{Findings, is_verified};
pub(crate) use write::Written;
