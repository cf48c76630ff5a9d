//! Runs any schedule, a few lines of every value at a time, in scratch space that stays in the
//! first-level cache.
//!
//! A value that is used once never reaches memory: it is folded into its user, so each operation
//! sums many slots in registers. Slots are reused as soon as their value is dead.

use std::cell::RefCell;

#[cfg(target_arch = "x86_64")]
use super::vector::{Avx2, Avx512};
use super::{
    LINE,
    blocks::Blocks,
    isa::{Isa, Level},
    vector::{Pair, Portable, Vector},
};
use crate::Schedule;

/// Lines in a tile: enough to hide the cost of reading an operation, few enough for the registers
/// of every CPU.
const LINES: usize = 4;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Slot([[u8; LINE]; LINES]);

thread_local! {
    static SCRATCH: RefCell<Vec<Slot>> = const { RefCell::new(Vec::new()) };
}

/// A schedule as a list of sums over scratch slots.
///
/// Invariant: every slot named is below `slots`. The inputs start out in the first slots.
#[derive(Debug, Clone)]
pub(super) struct Tiled {
    sums: Vec<Sum>,
    slots: usize,
}

/// The XOR of the slot `first` and the slots in `rest`.
#[derive(Debug, Clone)]
struct Sum {
    first: usize,
    rest: Box<[usize]>,
    /// Where the result is kept for later sums.
    slot: Option<usize>,
    /// The block and part that the result is an output for.
    output: Option<(usize, usize)>,
}

impl Tiled {
    pub(super) fn new(schedule: &Schedule, width: usize) -> Self {
        let inputs = schedule.inputs();
        let outputs = schedule.outputs();
        let mut uses = vec![0usize; inputs + schedule.steps().len()];
        schedule
            .steps()
            .iter()
            .flatten()
            .for_each(|&value| uses[value] += 1);

        // What each value stands for in later sums: itself, or the terms of a sum that was folded.
        let mut terms: Vec<Vec<usize>> = (0..uses.len()).map(|value| vec![value]).collect();
        let mut slot_of: Vec<usize> = (0..uses.len()).collect();
        let mut sums = Vec::new();
        let mut free = Vec::new();
        let mut slots = inputs;
        for value in 0..uses.len() {
            let mut wanted = (0..outputs.len())
                .filter(|&i| outputs[i] == value)
                .map(|i| (i / width, i % width));
            let output = wanted.next();
            let operands = match value.checked_sub(inputs).map(|step| schedule.steps()[step]) {
                Some([a, b]) => [&terms[a][..], &terms[b][..]].concat(),
                None => {
                    let copies = output.into_iter().chain(wanted);
                    sums.extend(copies.map(|to| Sum {
                        first: value,
                        rest: [].into(),
                        slot: None,
                        output: Some(to),
                    }));
                    continue;
                }
            };
            if uses[value] == 1 && output.is_none() {
                terms[value] = operands;
                continue;
            }
            let first = slot_of[operands[0]];
            let rest = operands[1..].iter().map(|&term| slot_of[term]).collect();
            let sum = Sum {
                first,
                rest,
                slot: None,
                output,
            };
            sums.extend(wanted.map(|to| Sum {
                output: Some(to),
                ..sum.clone()
            }));
            for term in operands {
                uses[term] -= 1;
                free.extend((uses[term] == 0).then_some(slot_of[term]));
            }
            let slot = (uses[value] > 0).then(|| free.pop().unwrap_or(slots));
            if let Some(slot) = slot {
                slot_of[value] = slot;
                slots = slots.max(slot + 1);
            }
            sums.push(Sum { slot, ..sum });
        }
        Self { sums, slots }
    }

    pub(super) fn run(&self, isa: Isa, blocks: &Blocks<'_>) {
        SCRATCH.with_borrow_mut(|scratch| {
            if scratch.len() < self.slots {
                scratch.resize(self.slots, Slot([[0; LINE]; LINES]));
            }
            // SAFETY: `isa` proves the instructions, and there is room for every slot.
            unsafe {
                match isa.0 {
                    Level::Portable => self.sweep::<Pair<Pair<Portable>>>(blocks, scratch),
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx2 => self.avx2(blocks, scratch),
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx512 => self.avx512(blocks, scratch),
                }
            }
        });
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    unsafe fn avx2(&self, blocks: &Blocks<'_>, scratch: &mut [Slot]) {
        // SAFETY: the contract of `sweep` is passed on.
        unsafe { self.sweep::<Pair<Avx2>>(blocks, scratch) }
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx512f")]
    unsafe fn avx512(&self, blocks: &Blocks<'_>, scratch: &mut [Slot]) {
        // SAFETY: the contract of `sweep` is passed on.
        unsafe { self.sweep::<Avx512>(blocks, scratch) }
    }

    /// # Safety
    /// The CPU has `V`, and `scratch` has `self.slots` slots.
    #[inline(always)]
    unsafe fn sweep<V: Vector>(&self, blocks: &Blocks<'_>, scratch: &mut [Slot]) {
        const { assert!(size_of::<V>() == LINE) };
        let granule = blocks.width * LINE;
        let whole = blocks.len - blocks.len % (LINES * granule);
        for offset in (0..whole).step_by(LINES * granule) {
            // SAFETY: `LINES` granules from `offset` end at `whole` at most.
            unsafe { self.tile::<V, LINES>(blocks, offset, scratch) }
        }
        for offset in (whole..blocks.len).step_by(granule) {
            // SAFETY: the length is a whole number of granules.
            unsafe { self.tile::<V, 1>(blocks, offset, scratch) }
        }
    }

    /// # Safety
    /// As for `sweep`; `N` is at most `LINES`, and the blocks have `N` granules from `offset` on.
    #[inline(always)]
    unsafe fn tile<V: Vector, const N: usize>(
        &self,
        blocks: &Blocks<'_>,
        offset: usize,
        scratch: &mut [Slot],
    ) {
        let width = blocks.width;
        assert!(blocks.inputs.len() * width <= scratch.len());
        let scratch = scratch.as_mut_ptr();
        let in_slot = |slot: usize, line: usize| {
            scratch
                .wrapping_add(slot)
                .cast::<u8>()
                .wrapping_add(line * LINE)
        };
        let in_block = |part: usize, line: usize| offset + (line * width + part) * LINE;
        // SAFETY: `in_slot` gets slots below `self.slots` or those of the inputs, `in_block` parts
        // below `width`, and both get lines below `N`.
        unsafe {
            for (block, input) in blocks.inputs.iter().enumerate() {
                for part in 0..width {
                    for line in 0..N {
                        V::load(input.wrapping_add(in_block(part, line)))
                            .store(in_slot(block * width + part, line));
                    }
                }
            }
            for sum in &self.sums {
                let mut lines = [V::load(in_slot(sum.first, 0)); N];
                for (line, value) in lines.iter_mut().enumerate().skip(1) {
                    *value = V::load(in_slot(sum.first, line));
                }
                for &slot in &sum.rest {
                    for (line, value) in lines.iter_mut().enumerate() {
                        *value = *value ^ V::load(in_slot(slot, line));
                    }
                }
                if let Some(slot) = sum.slot {
                    for (line, value) in lines.iter().enumerate() {
                        value.store(in_slot(slot, line));
                    }
                }
                if let Some((block, part)) = sum.output {
                    assert!(part < width);
                    let output = blocks.outputs[block];
                    for (line, value) in lines.iter().enumerate() {
                        value.emit(
                            output.wrapping_add(in_block(part, line)),
                            N * width * LINE,
                            blocks.bypass,
                        );
                    }
                }
            }
        }
    }
}
