//! The backends together: the code over them, and requests that go to many at once.

mod ballast;
mod markers;
mod members;
mod scatter;

pub(crate) use members::{CurrentPool, Pool};
pub(crate) use scatter::ask;
