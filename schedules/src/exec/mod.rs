//! Runs a schedule over blocks of bytes.
//!
//! A block holds `width` of the schedule's inputs or outputs, interleaved a [`LINE`] at a time: line `i` of block `b`
//! belongs to value `b * width + i % width`. However many values there are, memory sees one stream for each block.
#![allow(unsafe_code)]

mod blocks;
mod isa;
mod tiled;
mod unrolled;
mod vector;

use blocks::{Blocks, Shape};
pub use isa::Isa;
use tiled::Tiled;
pub use unrolled::{Cursor, Kernel, Unrolled};

use crate::Schedule;

/// The bytes by which values are interleaved in a block. Part of the stored format.
pub const LINE: usize = 64;

/// The most input blocks, and the most output blocks, of a [`Program`].
pub const MAX_BLOCKS: usize = 64;

/// A schedule made ready to run. Every kind of program gives the same bytes on every CPU.
#[derive(Debug, Clone)]
pub struct Program {
    shape: Shape,
    body: Body,
    isa: Isa,
}

#[derive(Debug, Clone)]
enum Body {
    Tiled(Tiled),
    Unrolled(Kernel),
}

impl Program {
    /// Prepares any schedule to run on tiles that stay in the first-level cache.
    ///
    /// # Panics
    /// Unless the inputs and the outputs each make 1 to [`MAX_BLOCKS`] whole blocks of `width` values.
    pub fn new(schedule: &Schedule, width: usize) -> Self {
        let shape = Shape::new(schedule.inputs(), schedule.outputs().len(), width);
        Self { shape, body: Body::Tiled(Tiled::new(schedule, width)), isa: Isa::best() }
    }

    /// Runs a schedule that was compiled into the binary, in registers.
    pub fn unrolled(kernel: Kernel) -> Self {
        Self { shape: kernel.shape, body: Body::Unrolled(kernel), isa: Isa::best() }
    }

    /// Uses `isa` in place of the best that the CPU has.
    pub fn with_isa(self, isa: Isa) -> Self {
        Self { isa, ..self }
    }

    /// Whether the whole schedule runs in registers.
    pub fn is_unrolled(&self) -> bool {
        matches!(self.body, Body::Unrolled(_))
    }

    /// Overwrites `outputs`. Blocks need no alignment, but run fastest from multiples of [`LINE`].
    ///
    /// # Panics
    /// If there are too few or too many blocks, or they are not all the same multiple of `width` lines long.
    pub fn run<'a>(&self, inputs: impl Iterator<Item = &'a [u8]>, outputs: impl Iterator<Item = &'a mut [u8]>) {
        Blocks::with(self.shape, inputs, outputs, |blocks| match &self.body {
            Body::Tiled(tiled) => tiled.run(self.isa, blocks),
            Body::Unrolled(kernel) => kernel.run(self.isa, blocks),
        });
    }
}
