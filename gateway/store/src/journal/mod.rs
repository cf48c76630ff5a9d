//! The journal: every change of the catalog, in order, at the backends.
//!
//! A commit goes to the catalog first, with its entry in the outbox. The entry then goes to the backends, after all
//! earlier ones, and the caller hears of it last. So what is acknowledged is an unbroken start of the journal.

pub(crate) mod aside;
mod claim;
mod commit;
pub(crate) mod entry;
mod history;
pub(crate) mod outbox;
mod replay;
mod roster;
pub(crate) mod snapshot;
mod takeover;

pub(crate) use claim::Fence;
pub(crate) use commit::{Queue, Ticket, Urgency, write_commits};
pub(crate) use entry::append;
pub(crate) use history::History;
pub(crate) use replay::{Replay, Start};
pub(crate) use roster::{Attendance, quoted};
pub(crate) use takeover::{Role, establish, keep_watch, take_over};
