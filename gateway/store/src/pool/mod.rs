//! The backends together: the code over them, the rules for placing its shares, and requests that
//! go to many at once.

mod ballast;
mod charged;
mod code;
mod limit;
mod lock;
mod markers;
mod members;
mod scatter;
mod spread;

pub(crate) use charged::admitted;
pub(crate) use limit::{Lane, Limit};
pub(crate) use lock::was_sent;
pub(crate) use members::{CurrentPool, Pool};
pub(crate) use scatter::{Gathered, Role, Wait, ask, gather};
pub(crate) use spread::Spread;
