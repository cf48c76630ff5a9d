//! What the write path computes over every byte before any coding: where chunks end, their keyed
//! fingerprints, and the MD5 of the whole body.
//!
//! ```
//! use strew_dedup::{Chunker, Fingerprinter};
//!
//! let chunker = Chunker::new(&[1; 32], 4096)?;
//! let data = vec![0; 10 * chunker.max_len()];
//! let mut rest = &data[..];
//! let mut chunks = Vec::new();
//! while let Some(len) = chunker.cut(rest, true) {
//!     chunks.push(&rest[..len]);
//!     rest = &rest[len..];
//! }
//! let fingerprints = Fingerprinter::new(&[2; 32]).fingerprints(&chunks);
//! assert_eq!(fingerprints[0], fingerprints[1]);
//! # Ok::<(), strew_dedup::Error>(())
//! ```
//!
//! Each module uses only those after it: `chunker`, `fingerprint` and `md5`, `kernels`, `padding`.
#![warn(missing_docs, unreachable_pub)]

mod chunker;
mod fingerprint;
mod kernels;
mod md5;
mod padding;

pub use chunker::{Chunker, Error};
pub use fingerprint::Fingerprinter;
pub use md5::Md5;
