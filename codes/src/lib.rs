//! Erasure codes: k blocks become n shares, and any k shares give the blocks back.
//!
//! ```
//! use strew_codes::{Code, Family};
//!
//! let code = Code::new(Family::Ppc, 2, 3, None)?;
//! let block = code.granule();
//! let stripe: Vec<u8> = (0..2 * block).map(|i| i as u8).collect();
//! let [mut a, mut b, mut c] = [0; 3].map(|_| vec![0; block]);
//! code.encode(&stripe, &mut [&mut a, &mut b, &mut c]);
//!
//! let mut decoded = vec![0; 2 * block];
//! Code::from_bytes(&code.to_bytes())?.decoder(&[0, 2])?.decode(&[&a, &c], &mut decoded);
//! assert_eq!(decoded, stripe);
//! # Ok::<(), strew_codes::Error>(())
//! ```
//!
//! A PPC is a privacy-protecting code: an XOR code in which a few shares reveal no part of any
//! block.
//!
//! Each module uses only those after it: `bench`, `code`, `decoder`, `descriptor`, `format_1`,
//! `ppc` and `reed_solomon`, `catalogue`, `search`, `construction`, `plan`, `generator`, `bits`,
//! `shape`, `error`.
#![warn(missing_docs, unreachable_pub)]

pub mod bench;
mod bits;
pub mod catalogue;
mod code;
mod construction;
mod decoder;
mod descriptor;
mod error;
mod format_1;
mod generator;
mod plan;
mod ppc;
mod reed_solomon;
pub mod search;
mod shape;

pub use code::{Code, Family};
pub use decoder::Decoder;
pub use error::Error;
pub use generator::Generator;
pub use plan::Plan;
