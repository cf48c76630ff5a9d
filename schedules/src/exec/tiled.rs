//! Runs any schedule on a tile at a time: a few lines of every value, which stay in the cache.
//!
//! The accumulator is as many registers as hold one value's lines, so reading an instruction is
//! paid for once in up to 16 XORs. Inputs and outputs are used where they lie. Temporaries are laid
//! out like blocks, so one pointer and one stride reach the lines of any place.

use std::{cell::RefCell, ptr};

#[cfg(target_arch = "x86_64")]
use super::vector::{Avx2, Avx512};
use super::{
    LINE,
    blocks::Blocks,
    instructions::{FIRST_INPUT, Instruction, Instructions},
    isa::{Isa, Level},
    vector::{Pair, Portable, Vector},
};
use crate::Schedule;

/// The most lines of a value in a tile. They fill the 16 registers of AVX2.
const MAX_LINES: usize = 8;

/// The lines that fill 16 registers of 16 bytes.
const PORTABLE_LINES: usize = 4;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; LINE]);

/// A thread's working memory. It is kept between runs, so that they allocate nothing.
#[derive(Default)]
struct Scratch {
    lines: Vec<Line>,
    /// For each place, its first line in the current tile. Null for `NOWHERE`.
    places: Vec<*mut u8>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// A schedule made ready to run on tiles.
#[derive(Debug, Clone)]
pub(super) struct Tiled {
    instructions: Instructions,
    inputs: usize,
    outputs: usize,
}

impl Tiled {
    pub(super) fn new(schedule: &Schedule) -> Self {
        Self {
            instructions: Instructions::new(schedule),
            inputs: schedule.inputs(),
            outputs: schedule.outputs().len(),
        }
    }

    pub(super) fn run(&self, isa: Isa, blocks: &Blocks<'_>) {
        assert_eq!(blocks.inputs.len() * blocks.width, self.inputs);
        assert_eq!(blocks.outputs.len() * blocks.width, self.outputs);
        SCRATCH.with_borrow_mut(|scratch| {
            self.lay_out(blocks, scratch);
            let places = &mut scratch.places[..];
            // SAFETY: `isa` proves the instructions, and `places` were just laid out for `blocks`.
            unsafe {
                match isa.0 {
                    Level::Portable => {
                        self.sweep::<Pair<Pair<Portable>>>(blocks, places, PORTABLE_LINES)
                    }
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx2 => self.avx2(blocks, places),
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx512 => self.avx512(blocks, places),
                }
            }
        });
    }

    /// Points every place at the first tile. Places in scratch space get room for `MAX_LINES`.
    ///
    /// Lines that bypass the cache must not be read back, so then the outputs are made in scratch
    /// space too.
    fn lay_out(&self, blocks: &Blocks<'_>, scratch: &mut Scratch) {
        let width = blocks.width;
        let direct_outputs = if blocks.bypass { &[] } else { blocks.outputs };
        let values = self.instructions.places - FIRST_INPUT as usize;
        let scratch_blocks = values.div_ceil(width) - blocks.inputs.len() - direct_outputs.len();
        let lines = scratch_blocks * MAX_LINES * width;
        if scratch.lines.len() < lines {
            scratch.lines.resize(lines, Line([0; LINE]));
        }
        let first_line = scratch.lines.as_mut_ptr();
        let places = &mut scratch.places;
        places.clear();
        places.push(ptr::null_mut());
        let mut add = |block: *mut u8| {
            places.extend((0..width).map(|part| block.wrapping_add(part * LINE)));
        };
        blocks.inputs.iter().for_each(|input| add(input.cast_mut()));
        direct_outputs.iter().for_each(|&output| add(output));
        for block in 0..scratch_blocks {
            add(first_line.wrapping_add(block * MAX_LINES * width).cast());
        }
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    unsafe fn avx2(&self, blocks: &Blocks<'_>, places: &mut [*mut u8]) {
        // SAFETY: the contract of `sweep` is passed on.
        unsafe { self.sweep::<Pair<Avx2>>(blocks, places, MAX_LINES) }
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx512f")]
    unsafe fn avx512(&self, blocks: &Blocks<'_>, places: &mut [*mut u8]) {
        // SAFETY: the contract of `sweep` is passed on.
        unsafe { self.sweep::<Avx512>(blocks, places, MAX_LINES) }
    }

    /// Runs every tile, of up to `most_lines` lines.
    ///
    /// # Safety
    /// The CPU has `V`, `most_lines` is 1 to `MAX_LINES`, and `places` are as [`Tiled::lay_out`]
    /// left them for `blocks`.
    #[inline(always)]
    unsafe fn sweep<V: Vector>(
        &self,
        blocks: &Blocks<'_>,
        places: &mut [*mut u8],
        most_lines: usize,
    ) {
        // Each common width gets its own copy of the loops, in which the stride is a constant.
        // SAFETY: the contract is passed on, with the blocks' own width.
        unsafe {
            match blocks.width {
                1 => self.sweep_at_width::<V>(blocks, places, most_lines, 1),
                2 => self.sweep_at_width::<V>(blocks, places, most_lines, 2),
                3 => self.sweep_at_width::<V>(blocks, places, most_lines, 3),
                4 => self.sweep_at_width::<V>(blocks, places, most_lines, 4),
                width => self.sweep_at_width::<V>(blocks, places, most_lines, width),
            }
        }
    }

    /// # Safety
    /// As for `sweep`, and `width` is that of `blocks`.
    #[inline(always)]
    unsafe fn sweep_at_width<V: Vector>(
        &self,
        blocks: &Blocks<'_>,
        places: &mut [*mut u8],
        most_lines: usize,
        width: usize,
    ) {
        const { assert!(size_of::<V>() == LINE) };
        let granule = width * LINE;
        let first_output = FIRST_INPUT as usize + self.inputs;
        let first_in_scratch = first_output + if blocks.bypass { 0 } else { self.outputs };
        let list = &self.instructions.list;
        let mut offset = 0;
        while offset < blocks.len {
            let lines = most_lines.min((blocks.len - offset) / granule);
            let bytes = lines * granule;
            // SAFETY: every place has `lines` lines in this tile, since the blocks have that many
            // granules left and scratch space has room for `MAX_LINES`.
            unsafe {
                match lines {
                    1 => tile::<V, 1>(list, places, granule),
                    2 => tile::<V, 2>(list, places, granule),
                    3 => tile::<V, 3>(list, places, granule),
                    4 => tile::<V, 4>(list, places, granule),
                    5 => tile::<V, 5>(list, places, granule),
                    6 => tile::<V, 6>(list, places, granule),
                    7 => tile::<V, 7>(list, places, granule),
                    8 => tile::<V, 8>(list, places, granule),
                    _ => unreachable!("a tile has 1 to {MAX_LINES} lines"),
                }
            }
            if blocks.bypass {
                let made = places[first_output..].iter().step_by(width);
                for (&from, to) in made.zip(blocks.outputs) {
                    for line in (0..bytes).step_by(LINE) {
                        // SAFETY: the tile's lines lie within both the scratch block and the
                        // output. With `bypass`, outputs start on a line and a fence follows.
                        unsafe { V::load(from.add(line)).stream(to.add(offset + line)) }
                    }
                }
            }
            for place in &mut places[FIRST_INPUT as usize..first_in_scratch] {
                *place = place.wrapping_add(bytes);
            }
            offset += bytes;
        }
    }
}

/// Runs the instructions on `N` lines of every place.
///
/// # Safety
/// The CPU has `V`, and `places` has every place of the list. Each but `NOWHERE` points at `N`
/// lines, `granule` bytes apart, which are writable unless the place is an input.
#[inline(always)]
unsafe fn tile<V: Vector, const N: usize>(
    list: &[Instruction],
    places: &[*mut u8],
    granule: usize,
) {
    // SAFETY: the caller's promise covers each place and line, and by the invariant of
    // `Instructions` no input is stored to.
    unsafe {
        let fetch = |instruction: &Instruction| {
            [instruction.load, instruction.xor, instruction.store]
                .map(|place| *places.get_unchecked(place as usize))
        };
        let mut accumulator = [V::load(places[FIRST_INPUT as usize]); N];
        let mut next = fetch(&list[0]);
        for following in &list[1..] {
            // Pointers are fetched one instruction ahead. A CPU may hold loads back until it knows
            // where earlier stores go, so a late pointer for a store would stall all after it.
            let [load, xor, store] = std::mem::replace(&mut next, fetch(following));
            if !load.is_null() {
                for (line, value) in accumulator.iter_mut().enumerate() {
                    *value = V::load(load.add(line * granule));
                }
            }
            if !xor.is_null() {
                for (line, value) in accumulator.iter_mut().enumerate() {
                    *value = *value ^ V::load(xor.add(line * granule));
                }
            }
            if !store.is_null() {
                for (line, value) in accumulator.iter().enumerate() {
                    value.store(store.add(line * granule));
                }
            }
        }
    }
}
