//! The write path. `upload` cuts incoming bytes into batches of chunks. `batch` finds out which
//! chunks are new and hands them to the `packer`. `content` records the order of all chunks, new or
//! known.

mod batch;
mod content;
mod domain;
mod md5;
mod packer;
mod path;
mod staged;
mod upload;

pub(crate) use packer::{Packer, pack_bytes};
pub(crate) use path::WritePath;
pub use staged::Staged;
pub use upload::Upload;
