//! Translates a schedule for a machine with one accumulator, with as few loads and stores as its
//! order allows.
//!
//! - A value that is used once never reaches memory: it is folded into the sum that uses it.
//! - A sum that uses the result before it goes on from the accumulator.
//! - An output is read back from where it was written, so only other values need temporaries.
//! - A temporary is reused as soon as its value is dead.

use crate::Schedule;

/// Where a value is kept. Places are numbered [`NOWHERE`] first, then the inputs, the outputs and
/// the temporaries.
pub(super) type Place = u32;

/// Stands for a part of an [`Instruction`] that is skipped.
pub(super) const NOWHERE: Place = 0;

/// The place of the first input.
pub(super) const FIRST_INPUT: Place = 1;

/// Loads the accumulator, XORs into it and stores it, in that order.
#[derive(Debug, Clone, Copy)]
pub(super) struct Instruction {
    pub(super) load: Place,
    pub(super) xor: Place,
    pub(super) store: Place,
}

impl Instruction {
    pub(super) const NOTHING: Self = Self {
        load: NOWHERE,
        xor: NOWHERE,
        store: NOWHERE,
    };
}

/// A translated schedule.
///
/// Invariant: every place named is below `places`, and no input is stored to. No output or
/// temporary is read before it is written.
#[derive(Debug, Clone)]
pub(super) struct Instructions {
    /// Ends with [`Instruction::NOTHING`], so that each real instruction has a next one to fetch.
    pub(super) list: Vec<Instruction>,
    pub(super) places: usize,
}

/// A value that has to be stored, and the stored values that it is the XOR of.
struct Sum {
    value: usize,
    terms: Vec<usize>,
}

impl Instructions {
    pub(super) fn new(schedule: &Schedule) -> Self {
        let sums = sums(schedule);
        let mut uses = vec![0usize; schedule.inputs() + schedule.steps().len()];
        for &term in sums.iter().flat_map(|sum| &sum.terms) {
            uses[term] += 1;
        }
        let first_output = FIRST_INPUT + schedule.inputs() as Place;
        let first_temporary = first_output + schedule.outputs().len() as Place;
        let mut places = first_temporary;
        let mut place_of: Vec<_> = (FIRST_INPUT..first_output).collect();
        place_of.resize(uses.len(), NOWHERE);
        let mut free = Vec::new();
        let mut list = Vec::new();
        let mut accumulator = None;
        for Sum { value, terms } in sums {
            let at_hand = terms.iter().position(|&term| Some(term) == accumulator);
            let mut operands: Vec<_> = terms.iter().map(|&term| place_of[term]).collect();
            let first = operands.remove(at_hand.unwrap_or(0));
            let load = if at_hand.is_some() { NOWHERE } else { first };
            for term in terms {
                uses[term] -= 1;
                if uses[term] == 0 && place_of[term] >= first_temporary {
                    free.push(place_of[term]);
                }
            }
            let mut outputs = (first_output..)
                .zip(schedule.outputs())
                .filter_map(|(place, &output)| (output == value).then_some(place));
            let store = outputs.next().or_else(|| free.pop()).unwrap_or(places);
            places = places.max(store + 1);
            list.extend(sum_instructions(load, &operands, store));
            for repeated in outputs {
                list.extend(sum_instructions(NOWHERE, &[], repeated));
            }
            place_of[value] = store;
            accumulator = Some(value);
        }
        list.push(Instruction::NOTHING);
        Self {
            list,
            places: places as usize,
        }
    }
}

/// One instruction for each of `operands`, or just one if there are none. The first of them loads,
/// and the last stores.
fn sum_instructions(
    load: Place,
    operands: &[Place],
    store: Place,
) -> impl Iterator<Item = Instruction> {
    let last = operands.len().saturating_sub(1);
    (0..=last).map(move |index| Instruction {
        load: if index == 0 { load } else { NOWHERE },
        xor: operands.get(index).copied().unwrap_or(NOWHERE),
        store: if index == last { store } else { NOWHERE },
    })
}

/// The outputs and the values with several uses, in the schedule's order.
fn sums(schedule: &Schedule) -> Vec<Sum> {
    let inputs = schedule.inputs();
    let is_output = |value: &usize| schedule.outputs().contains(value);
    let mut uses = vec![0usize; inputs + schedule.steps().len()];
    for &value in schedule.steps().iter().flatten() {
        uses[value] += 1;
    }
    // What each value stands for in later sums: itself, or the terms of a sum that was folded.
    let mut stands_for: Vec<_> = (0..uses.len()).map(|value| vec![value]).collect();
    let copy = |value| Sum {
        value,
        terms: vec![value],
    };
    let mut sums: Vec<_> = (0..inputs).filter(is_output).map(copy).collect();
    for (value, &[a, b]) in (inputs..).zip(schedule.steps()) {
        let terms = [&stands_for[a][..], &stands_for[b][..]].concat();
        if uses[value] > 1 || is_output(&value) {
            sums.push(Sum { value, terms });
        } else {
            stands_for[value] = terms;
        }
    }
    sums
}
