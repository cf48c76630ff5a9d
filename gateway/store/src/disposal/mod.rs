//! The one place where shares are deleted or overwritten. A backend does neither without a
//! [`Proof`](crate::backend::Proof), which only the checks in this module can make.
//!
//! | Proof | Holds when | Checked in |
//! |---|---|---|
//! | dead | The references say so, and so does a journal entry that is stored as safely as the pack was. | `packs` |
//! | replaced | The successor, and the journal that leads to it, are stored at least as safely. | `packs`, `strays`, `rebuilt` |
//! | own leftover | This catalog began the write, and can no longer commit it. | `strays` |
//! | released | The operator released it from quarantine. | `strays` |
//!
//! While a history is set aside, nothing that it could rest on is deleted, whatever the proof.

mod handle;
mod packs;
mod proven;
mod rebuilt;
mod safety;
mod strays;

pub(crate) use handle::{Disposal, Outcome};
pub(crate) use rebuilt::Rebuilt;
pub(crate) use strays::Quarantine;
