//! The safe entry point, which hands checked blocks to one of the two executors.

use super::{
    blocks::{Blocks, Shape},
    isa::Isa,
    tiled::Tiled,
    unrolled::Kernel,
};
use crate::Schedule;

/// A schedule made ready to run. Every kind of program gives the same bytes on every CPU.
///
/// ```
/// use strew_schedules::{LINE, Matrix, Program, Schedule};
///
/// let parity = Program::new(&Schedule::quick(&Matrix::parse(b"11")?), 1);
/// let mut output = [0; LINE];
/// parity.run([&[0b01; LINE][..], &[0b11; LINE]].into_iter(), [&mut output[..]].into_iter());
/// assert_eq!(output, [0b10; LINE]);
/// # Ok::<(), strew_schedules::Error>(())
/// ```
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
    /// Prepares any schedule to run on tiles that stay in the cache.
    ///
    /// # Panics
    /// Unless the inputs and the outputs each make 1 to [`MAX_BLOCKS`](crate::MAX_BLOCKS) whole
    /// blocks of `width` values.
    pub fn new(schedule: &Schedule, width: usize) -> Self {
        let shape = Shape::new(schedule.inputs(), schedule.outputs().len(), width);
        Self {
            shape,
            body: Body::Tiled(Tiled::new(schedule)),
            isa: Isa::best(),
        }
    }

    /// Runs a schedule that was compiled into the binary, in registers.
    pub fn unrolled(kernel: Kernel) -> Self {
        Self {
            shape: kernel.shape,
            body: Body::Unrolled(kernel),
            isa: Isa::best(),
        }
    }

    /// Uses `isa` in place of the widest instruction set that the CPU has.
    pub fn with_isa(self, isa: Isa) -> Self {
        Self { isa, ..self }
    }

    /// Whether the whole schedule runs in registers.
    pub fn is_unrolled(&self) -> bool {
        matches!(self.body, Body::Unrolled(_))
    }

    /// Computes `outputs` from `inputs`. Blocks need no alignment, but are fastest at addresses
    /// that are multiples of [`LINE`](crate::LINE).
    ///
    /// # Panics
    /// If there are too few or too many blocks, or they are not all the same multiple of `width`
    /// lines long.
    pub fn run<'a>(
        &self,
        inputs: impl Iterator<Item = &'a [u8]>,
        outputs: impl Iterator<Item = &'a mut [u8]>,
    ) {
        Blocks::with(self.shape, inputs, outputs, |blocks| match &self.body {
            Body::Tiled(tiled) => tiled.run(self.isa, blocks),
            Body::Unrolled(kernel) => kernel.run(self.isa, blocks),
        });
    }
}
