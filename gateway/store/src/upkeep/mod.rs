//! The jobs that keep a store whole. Each runs beside writes, and may be cut off or run twice at any point: leases
//! only save work, and what a job changes is checked in the transaction that changes it.

mod compact;
pub(crate) mod compare;
mod crosscheck;
mod gc;
mod handle;
pub(crate) mod jobs;
mod lease;
mod lost;
mod mend;
mod purge;
mod rebalance;
mod relocate;
mod repair;
mod rewrite;
pub(crate) mod salvage;
pub(crate) mod schedule;
mod scrub;
pub(crate) mod status;
mod sweep;
mod trim;

pub(crate) use handle::Upkeep;
