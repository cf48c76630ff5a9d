//! Makes a systematic code private at the cost of few XORs, by rewiring its schedule.
//!
//! A step `c = a ^ b` can as well be read as `a = c ^ b`. If `a` was an input, `c` is one now, and
//! the schedule is no longer than before. Such swaps move the inputs away from the shares, to sums
//! that no few shares reveal. Each input that is still exposed in the end costs one more XOR.

use fastrand::Rng;
use strew_schedules::{Matrix, Schedule};

use super::anneal::{XOR, allowance};
use crate::{bits::Span, shape::subsets};

/// The swaps that are tried, for each value.
const STEPS: u64 = 2000;

/// The cost of an exposed input, in XORs: one to encode, which counts double, and one to decode.
const EXPOSED: u64 = 3;

/// Returns the schedule of a code with the given privacy degree, made from the systematic code
/// with this `parity` matrix. Returns `None` if the degree is out of reach.
pub(super) fn search(
    parity: &Matrix,
    width: usize,
    privacy: usize,
    rng: &mut Rng,
) -> Option<Schedule> {
    let units = (0..parity.columns()).map(|column| 1 << column);
    let rows: Vec<_> = units.chain(parity.rows().iter().copied()).collect();
    let exposure = Exposure::new(&rows, width, privacy);
    let mut circuit = Circuit::new(&Schedule::search(parity), &exposure).anneal(rng);
    circuit.hide_exposed_inputs(&exposure)?;
    circuit.to_schedule()
}

/// What each set of shares that must learn nothing can compute.
struct Exposure(Vec<Span>);

impl Exposure {
    fn new(rows: &[u128], width: usize, privacy: usize) -> Self {
        let span = |shares: Vec<usize>| {
            let mut span = Span::default();
            for &row in shares.iter().flat_map(|s| &rows[s * width..][..width]) {
                span.insert(row);
            }
            span
        };
        Self(subsets(privacy, rows.len() / width).map(span).collect())
    }

    fn reveals(&self, sum: u128) -> bool {
        self.0.iter().any(|span| span.contains(sum))
    }
}

#[derive(Clone, Copy)]
struct Value {
    /// The parts of the first k shares that this value is the XOR of.
    sum: u128,
    exposed: bool,
    /// The operands that encoding computes it from. An input has none.
    encode: Option<[usize; 2]>,
    /// The operands in the systematic schedule, which decoding the first k shares can follow.
    decode: Option<[usize; 2]>,
}

/// A schedule whose values are in no particular order. No value depends on itself.
#[derive(Clone)]
struct Circuit {
    values: Vec<Value>,
    /// The value of each row of each share.
    outputs: Vec<usize>,
}

impl Circuit {
    fn new(parity: &Schedule, exposure: &Exposure) -> Self {
        let inputs = 0..parity.inputs();
        let input = |column: usize| Value {
            sum: 1 << column,
            exposed: true,
            encode: None,
            decode: None,
        };
        let mut circuit = Self {
            values: inputs.clone().map(input).collect(),
            outputs: inputs.chain(parity.outputs().iter().copied()).collect(),
        };
        for &operands in parity.steps() {
            circuit.push(operands, exposure);
        }
        circuit
    }

    fn push(&mut self, [a, b]: [usize; 2], exposure: &Exposure) -> usize {
        let sum = self.values[a].sum ^ self.values[b].sum;
        self.values.push(Value {
            sum,
            exposed: exposure.reveals(sum),
            encode: Some([a, b]),
            decode: Some([a, b]),
        });
        self.values.len() - 1
    }

    fn inputs(&self) -> impl Iterator<Item = usize> {
        (0..self.values.len()).filter(|&value| self.values[value].encode.is_none())
    }

    /// Makes `result` an input in place of `input`, given that `result = input ^ other`.
    fn swap(&mut self, result: usize, input: usize, other: usize) {
        self.values[result].encode = None;
        self.values[input].encode = Some([result, other]);
    }

    /// Marks `roots`, and every value that they are computed from by way of `operands`.
    fn needed_for(
        &self,
        mut roots: Vec<usize>,
        operands: impl Fn(&Value) -> Option<[usize; 2]>,
    ) -> Vec<bool> {
        let mut needed = vec![false; self.values.len()];
        while let Some(value) = roots.pop() {
            if !std::mem::replace(&mut needed[value], true) {
                roots.extend(operands(&self.values[value]).into_iter().flatten());
            }
        }
        needed
    }

    /// What privacy adds to encoding and decoding, plus a constant.
    fn cost(&self) -> u64 {
        let exposed = self.inputs().filter(|&input| self.values[input].exposed);
        let decoded = self.needed_for(self.inputs().collect(), |value| value.decode);
        let decode_xors = decoded.iter().filter(|&&needed| needed).count();
        (EXPOSED * exposed.count() as u64 + decode_xors as u64) * XOR
    }

    /// Draws the arguments of a [`Circuit::swap`], or `None` if the draw allows no swap.
    fn random_swap(&self, rng: &mut Rng) -> Option<[usize; 3]> {
        let result = rng.u32(..self.values.len() as u32) as usize;
        let [a, b] = self.values[result].encode?;
        let (input, other) = if rng.bool() { (a, b) } else { (b, a) };
        let allowed = self.values[input].encode.is_none()
            && !self.needed_for(vec![other], |value| value.encode)[input];
        allowed.then_some([result, input, other])
    }

    fn anneal(mut self, rng: &mut Rng) -> Self {
        let steps = STEPS * self.values.len() as u64;
        let mut cost = self.cost();
        let mut best = (cost, self.clone());
        for left in (0..steps).rev() {
            let Some([result, input, other]) = self.random_swap(rng) else {
                continue;
            };
            self.swap(result, input, other);
            match self.cost() {
                new if new <= cost + allowance(2 * XOR, left, steps, rng) => cost = new,
                _ => self.swap(input, result, other),
            }
            if cost < best.0 {
                best = (cost, self.clone());
            }
        }
        best.1
    }

    /// Replaces each exposed input by its XOR with another input. Fails if no such XOR is hidden.
    fn hide_exposed_inputs(&mut self, exposure: &Exposure) -> Option<()> {
        loop {
            let exposed: Vec<_> = self.inputs().filter(|&i| self.values[i].exposed).collect();
            if exposed.is_empty() {
                return Some(());
            }
            let sum = |&[a, b]: &[usize; 2]| self.values[a].sum ^ self.values[b].sum;
            // Light sums keep the matrix that decodes the first k shares sparse.
            let mut pairs: Vec<_> = exposed
                .iter()
                .flat_map(|&input| self.inputs().map(move |other| [input, other]))
                .collect();
            pairs.sort_by_key(|pair| sum(pair).count_ones());
            let [input, other] = pairs
                .into_iter()
                .find(|pair| !exposure.reveals(sum(pair)))?;
            let result = self.push([input, other], exposure);
            self.swap(result, input, other);
        }
    }

    /// Numbers the inputs, and then each step just before its first use.
    fn to_schedule(&self) -> Option<Schedule> {
        let mut numbers = vec![None; self.values.len()];
        for (number, input) in self.inputs().enumerate() {
            numbers[input] = Some(number);
        }
        let inputs = self.inputs().count();
        let mut steps = Vec::new();
        let mut wanted: Vec<_> = self.outputs.iter().rev().copied().collect();
        while let Some(value) = wanted.pop() {
            if numbers[value].is_some() {
                continue;
            }
            let [a, b] = self.values[value].encode?;
            if let (Some(a), Some(b)) = (numbers[a], numbers[b]) {
                numbers[value] = Some(inputs + steps.len());
                steps.push([a.min(b), a.max(b)]);
            } else {
                wanted.extend([value, b, a]);
            }
        }
        let outputs = self.outputs.iter().map(|&output| numbers[output]);
        Schedule::new(inputs, steps, outputs.collect::<Option<_>>()?, false).ok()
    }
}
