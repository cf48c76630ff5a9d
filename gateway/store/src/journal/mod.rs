//! The journal: every change of the catalog, in order, at the backends.
//!
//! A commit goes to the catalog first, with its entry in the outbox. The entry then goes to the backends, after all
//! earlier ones, and the caller hears of it last. So what is acknowledged is an unbroken start of the journal.

mod claim;
mod commit;
mod entry;
mod history;
mod outbox;
mod replay;
pub(crate) mod snapshot;

pub(crate) use claim::{Fence, establish, keep_watch, take_over};
pub(crate) use commit::{Queue, Ticket, Urgency, write_commits};
pub(crate) use entry::append;
pub(crate) use history::History;
pub(crate) use outbox::flush;
pub(crate) use replay::rebuild;
