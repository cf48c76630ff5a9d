//! The journal: every change of the catalog, in order, at the backends.
//!
//! A commit goes to the catalog first, with its entry in the outbox. The entry then goes to the backends, after all
//! earlier ones, and the caller hears of it last. So what is acknowledged is an unbroken start of the journal.

pub(crate) mod aside;
mod claim;
mod claim_check;
mod commit;
pub(crate) mod entry;
mod fence;
mod handle;
mod history;
pub(crate) mod outbox;
mod queue;
mod replay;
mod roster;
pub(crate) mod snapshot;
pub(crate) mod takeover;

pub(crate) use commit::write_commits;
pub(crate) use handle::{Journal, Role};
pub(crate) use history::History;
pub(crate) use queue::{PendingPack, Urgency};
pub(crate) use replay::{Replay, Start};
pub(crate) use roster::Attendance;
