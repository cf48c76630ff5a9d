//! The journal: every change of the catalog, in order, at the backends.
//!
//! A commit goes to the catalog first, and puts its journal entry in the outbox. The entry is then
//! sent to the backends, and the commit is acknowledged once it and all earlier entries are stored.

pub(crate) mod aside;
mod claim;
mod claim_check;
mod commit;
pub(crate) mod entry;
mod fence;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod handle;
mod history;
pub(crate) mod loose;
pub(crate) mod outbox;
mod pipeline;
mod queue;
mod replay;
mod roster;
pub(crate) mod snapshot;
mod standing;
pub(crate) mod takeover;

pub(crate) use commit::write_commits;
pub(crate) use handle::{Journal, Role};
pub(crate) use history::History;
pub(crate) use queue::{PendingPack, Urgency};
pub(crate) use replay::{Replay, Start};
pub(crate) use roster::BackendCoverage;
