//! The clients through which the engine reaches its backends, and `strew backends check`, which
//! tests them.

mod bucket;
pub mod check;
mod clouds;
mod connect;
mod explain;
mod folder;
mod folder_reads;
mod transport;

pub use connect::pool;
