//! `strew cp`, `sync` and `ls`: a client of the REST API that moves only the chunks which the other
//! side lacks.
//!
//! The gateway identifies chunks by keyed fingerprints, which a client cannot compute. So the
//! client computes a digest of its own for each chunk, and its [`cache`] records which id goes with
//! which digest for every chunk that it has sent or fetched.

mod blocking;
mod cache;
mod cp;
mod download;
mod errors;
mod folder;
mod gateway;
mod location;
mod ls;
mod options;
mod pipe;
mod plan;
mod retry;
mod scan;
mod session;
mod sync;
mod transfer;
mod upload;

pub use cp::Cp;
pub use ls::Ls;
pub use sync::Sync;
