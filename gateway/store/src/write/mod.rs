//! The write path. An `upload` cuts its bytes into batches of chunks; each `batch` hands those that are new to the
//! `packer`; `runs` records the order of all of them.

mod batch;
mod md5;
mod packer;
mod runs;
mod staged;
mod upload;

pub(crate) use md5::Md5Lanes;
pub(crate) use packer::{Packer, pack_bytes};
pub use staged::Staged;
pub use upload::Upload;
