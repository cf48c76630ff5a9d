//! Schedules that are compiled into the binary. Each byte is loaded once and stored once, and every
//! intermediate value stays in a register.

use std::{marker::PhantomData, ops::BitXor};

#[cfg(target_arch = "x86_64")]
use super::vector::{Avx2, Avx512, Pair};
use super::{
    LINE,
    blocks::{Blocks, Shape},
    isa::{Isa, Level},
    vector::{Portable, Vector},
};

/// A schedule written out as code, which needs no `unsafe`. Build scripts generate these.
pub trait Unrolled {
    /// The number of input values.
    const INPUTS: usize;
    /// The number of output values.
    const OUTPUTS: usize;
    /// The number of values in a block.
    const WIDTH: usize;

    /// Loads the inputs, XORs and stores the outputs. Must be `#[inline(always)]`, or it is
    /// compiled without SIMD.
    fn step(at: &impl Cursor);
}

/// One position in all the blocks of a run.
pub trait Cursor {
    /// As many bytes as the instruction set handles at once.
    type Value: Copy + BitXor<Output = Self::Value>;

    /// Reads value `part` of an input block.
    fn load(&self, block: usize, part: usize) -> Self::Value;

    /// Writes value `part` of an output block.
    fn store(&self, block: usize, part: usize, value: Self::Value);
}

/// An [`Unrolled`] schedule, compiled for each instruction set.
#[derive(Debug, Clone, Copy)]
pub struct Kernel {
    pub(super) shape: Shape,
    portable: EntryPoint,
    #[cfg(target_arch = "x86_64")]
    avx2: EntryPoint,
    #[cfg(target_arch = "x86_64")]
    avx512: EntryPoint,
}

/// A kernel's function for one instruction set. It takes the fields of [`Blocks`] as separate
/// arguments, so that the compiler knows that no store changes the tables of pointers, and keeps
/// those in registers too.
type EntryPoint = unsafe fn(&[*const u8], &[*mut u8], usize, bool);

impl Kernel {
    /// Instantiates the schedule `U` for each instruction set.
    pub const fn of<U: Unrolled>() -> Self {
        Self {
            shape: Shape::new(U::INPUTS, U::OUTPUTS, U::WIDTH),
            portable: portable::<U>,
            #[cfg(target_arch = "x86_64")]
            avx2: avx2::<U>,
            #[cfg(target_arch = "x86_64")]
            avx512: avx512::<U>,
        }
    }

    pub(super) fn run(&self, isa: Isa, blocks: &Blocks<'_>) {
        assert_eq!(blocks.width, self.shape.width);
        let entry = match isa.0 {
            Level::Portable => self.portable,
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => self.avx2,
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => self.avx512,
        };
        // SAFETY: `isa` proves the instructions, and `blocks` are of this kernel's width.
        unsafe { entry(blocks.inputs, blocks.outputs, blocks.len, blocks.bypass) }
    }
}

unsafe fn portable<U: Unrolled>(
    inputs: &[*const u8],
    outputs: &[*mut u8],
    len: usize,
    bypass: bool,
) {
    // SAFETY: the contract of `sweep` is passed on.
    unsafe { sweep::<U, Portable>(inputs, outputs, len, bypass) }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn avx2<U: Unrolled>(inputs: &[*const u8], outputs: &[*mut u8], len: usize, bypass: bool) {
    // Working on whole lines takes two of the 16 registers for each value, so with over four inputs
    // some values spill to the stack. That is worth it only with `bypass`, since non-temporal
    // stores need whole lines.
    // SAFETY: the contract of `sweep` is passed on.
    unsafe {
        if const { U::INPUTS <= 4 } {
            sweep::<U, Pair<Avx2>>(inputs, outputs, len, bypass)
        } else if const { U::INPUTS <= 8 } && bypass {
            sweep::<U, Pair<Avx2>>(inputs, outputs, len, true)
        } else {
            sweep::<U, Avx2>(inputs, outputs, len, false)
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
unsafe fn avx512<U: Unrolled>(inputs: &[*const u8], outputs: &[*mut u8], len: usize, bypass: bool) {
    // SAFETY: the contract of `sweep` is passed on.
    unsafe { sweep::<U, Avx512>(inputs, outputs, len, bypass) }
}

/// # Safety
/// The CPU has `V`, and the arguments are those of a [`Blocks`] of width `U::WIDTH`.
#[inline(always)]
unsafe fn sweep<U: Unrolled, V: Vector>(
    inputs: &[*const u8],
    outputs: &[*mut u8],
    len: usize,
    bypass: bool,
) {
    // With the lengths known, the bounds checks of `Position` fold away.
    let inputs = &inputs[..U::INPUTS / U::WIDTH];
    let outputs = &outputs[..U::OUTPUTS / U::WIDTH];
    let mut offset = 0;
    while offset < len {
        U::step(&Position::<V> {
            inputs,
            outputs,
            width: U::WIDTH,
            offset,
            bypass,
            vector: PhantomData,
        });
        // One flat loop: an inner one over the line would be unrolled, for several times the code
        // and no gain.
        offset += size_of::<V>();
        if offset.is_multiple_of(LINE) {
            offset += (U::WIDTH - 1) * LINE;
        }
    }
}

/// The [`Cursor`] that kernels run with.
///
/// Invariant: the CPU has `V`, and a `V` at `offset` lies within the first line of a granule of
/// every block.
struct Position<'a, V> {
    inputs: &'a [*const u8],
    outputs: &'a [*mut u8],
    width: usize,
    offset: usize,
    bypass: bool,
    vector: PhantomData<V>,
}

impl<V: Vector> Cursor for Position<'_, V> {
    type Value = V;

    #[inline(always)]
    fn load(&self, block: usize, part: usize) -> V {
        assert!(part < self.width);
        // SAFETY: by the invariant, line `part` of this granule is inside the block.
        unsafe {
            V::load(
                self.inputs[block]
                    .wrapping_add(self.offset)
                    .wrapping_add(part.wrapping_mul(LINE)),
            )
        }
    }

    #[inline(always)]
    fn store(&self, block: usize, part: usize, value: V) {
        assert!(part < self.width);
        let to = self.outputs[block]
            .wrapping_add(self.offset)
            .wrapping_add(part.wrapping_mul(LINE));
        // SAFETY: by the invariant, line `part` of this granule is inside the block; `bypass` is
        // that of the blocks.
        unsafe { value.emit(to, 4 * LINE, self.bypass) }
    }
}
