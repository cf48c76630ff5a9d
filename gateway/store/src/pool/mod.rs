//! The backends together: the code over them, the rules for placing its shares, and requests that
//! go to many at once.

mod ballast;
mod code;
mod lock;
mod markers;
mod members;
mod scatter;
mod spread;

pub(crate) use lock::was_sent;
pub(crate) use members::{CurrentPool, Pool};
pub(crate) use scatter::{Gathered, ask, gather};
pub(crate) use spread::Spread;
