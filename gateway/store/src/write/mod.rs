//! The write path. An `upload` cuts its bytes into batches of chunks; each `batch` hands those that are new to the
//! `packer`; `content` records the order of all of them.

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
