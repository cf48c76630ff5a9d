//! The write path. `upload` cuts incoming bytes into batches of chunks. `batch` finds out which
//! chunks are new and hands them to the `packer`. `content` records the order of all chunks, new or
//! known. `intake` holds uploads back while the line is behind.

mod batch;
mod content;
mod domain;
mod intake;
mod md5;
mod pace;
mod packer;
mod parcels;
mod path;
mod revive;
mod staged;
mod upload;

pub(crate) use pace::pack_bytes;
pub(crate) use packer::Packer;
pub(crate) use path::WritePath;
pub use staged::Staged;
pub use upload::Upload;
