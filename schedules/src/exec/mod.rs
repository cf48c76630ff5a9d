//! Runs a schedule over blocks of bytes.
//!
//! A block holds `width` of the schedule's inputs or outputs, interleaved a [`LINE`] at a time:
//! line `i` of block `b` belongs to value `b * width + i % width`. However many values there are,
//! memory sees one stream for each block.
#![allow(unsafe_code)]

mod blocks;
mod instructions;
mod isa;
mod program;
mod tiled;
mod unrolled;
mod vector;

pub use isa::Isa;
pub use program::Program;
pub use unrolled::{Cursor, Kernel, Unrolled};

/// The bytes by which values are interleaved in a block. Part of the stored format.
pub const LINE: usize = 64;

/// The most input blocks, and the most output blocks, of a [`Program`].
pub const MAX_BLOCKS: usize = 64;
