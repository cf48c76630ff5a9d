//! The exact search: depth first over sets of values, for a schedule one step shorter than the best
//! so far, until there is none.
//!
//! A schedule computes the matrix's rows and some intermediate values, called helpers. The search
//! branches only on helpers. Three rules prune it without missing any schedule:
//! - a row that is one XOR away is taken at once;
//! - once every schedule with some helper has been tried, later branches do not use it, so no set
//!   is visited twice;
//! - the last helper must put some row one XOR away.

use crate::{Matrix, Schedule};

/// The work after which the search gives up, counted as sets visited times the words in a set.
/// Matrices of up to 7 columns are allowed 64 times as much.
const EFFORT: u64 = 200_000_000;

/// A schedule no longer than `best`, marked optimal if the search came to its end.
pub(super) fn improve(matrix: &Matrix, best: Schedule) -> Schedule {
    match matrix.columns() {
        ..=6 => descend::<1>(matrix, best, 64 * EFFORT),
        7 => descend::<2>(matrix, best, 64 * EFFORT),
        8 => descend::<4>(matrix, best, EFFORT),
        9 => descend::<8>(matrix, best, EFFORT),
        10 => descend::<16>(matrix, best, EFFORT),
        _ => best,
    }
}

fn descend<const WORDS: usize>(matrix: &Matrix, mut best: Schedule, effort: u64) -> Schedule {
    let targets = matrix.targets();
    let mut start = State {
        known: Set::<WORDS>::EMPTY,
        next: Set::EMPTY,
        wanted: Set::EMPTY,
        last_helpers: Set::EMPTY,
    };
    targets
        .iter()
        .for_each(|&target| start.wanted.toggle(target as usize));
    (0..matrix.columns()).for_each(|column| start.learn(1 << column));

    let mut search = Search {
        visits_left: effort / WORDS as u64,
        helpers: Vec::new(),
    };
    while let Some(helpers) = (best.steps().len() - targets.len()).checked_sub(1) {
        search.helpers.clear();
        if !search.completes(&start, Set::EMPTY, helpers) {
            best.optimal = search.visits_left > 0;
            return best;
        }
        best = order(
            matrix,
            targets
                .iter()
                .copied()
                .chain(search.helpers.iter().map(|&v| v as u128))
                .collect(),
        );
    }
    best.optimal = true;
    best
}

/// Finds an order in which each of `values` is the XOR of two earlier ones.
fn order(matrix: &Matrix, mut values: Vec<u128>) -> Schedule {
    let mut known: Vec<u128> = (0..matrix.columns()).map(|column| 1 << column).collect();
    let mut xors = Vec::new();
    while !values.is_empty() {
        values.retain(|&value| {
            let Some(&operand) = known
                .iter()
                .find(|&operand| known.contains(&(operand ^ value)))
            else {
                return true;
            };
            xors.push([operand, operand ^ value]);
            known.push(value);
            false
        });
    }
    Schedule::assemble(matrix, &xors)
}

struct Search {
    visits_left: u64,
    /// The helpers of the schedule that was found, collected as the recursion returns.
    helpers: Vec<usize>,
}

impl Search {
    /// Whether every row can be reached with at most `helpers` more helpers, none of which is in
    /// `excluded`.
    fn completes<const WORDS: usize>(
        &mut self,
        state: &State<WORDS>,
        mut excluded: Set<WORDS>,
        helpers: usize,
    ) -> bool {
        if state.wanted.first().is_none() {
            return true;
        }
        let mut choices = state.next.without(state.known).without(excluded);
        match helpers {
            0 => return false,
            1 => choices = choices.zip(state.last_helpers, |a, b| a & b),
            _ => {}
        }
        while let Some(helper) = choices.first().filter(|_| self.visits_left > 0) {
            self.visits_left -= 1;
            let mut after = *state;
            after.learn(helper);
            if self.completes(&after, excluded, helpers - 1) {
                self.helpers.push(helper);
                return true;
            }
            choices.toggle(helper);
            excluded.toggle(helper);
        }
        false
    }
}

#[derive(Clone, Copy)]
struct State<const WORDS: usize> {
    known: Set<WORDS>,
    /// The XORs of two known values.
    next: Set<WORDS>,
    /// The rows not yet known.
    wanted: Set<WORDS>,
    /// The candidates for the last helper: a superset of the values that would put a wanted row one
    /// XOR away.
    last_helpers: Set<WORDS>,
}

impl<const WORDS: usize> State<WORDS> {
    /// Adds `value`, and every row that follows from it.
    #[inline(always)]
    fn learn(&mut self, mut value: usize) {
        loop {
            self.next = self.next.zip(self.known.xored_with(value), |a, b| a | b);
            self.last_helpers = self
                .last_helpers
                .zip(self.wanted.xored_with(value), |a, b| a | b);
            self.known.toggle(value);
            let Some(row) = self.next.zip(self.wanted, |a, b| a & b).first() else {
                return;
            };
            self.wanted.toggle(row);
            value = row;
        }
    }
}

/// A set of values, one bit for each.
#[derive(Clone, Copy)]
struct Set<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Set<WORDS> {
    const EMPTY: Self = Self([0; WORDS]);

    #[inline(always)]
    fn toggle(&mut self, value: usize) {
        self.0 = std::array::from_fn(|i| self.0[i] ^ u64::from(i == value / 64) << (value % 64));
    }

    #[inline(always)]
    fn first(&self) -> Option<usize> {
        let index = self.0.iter().position(|&word| word != 0)?;
        Some(index * 64 + self.0[index].trailing_zeros() as usize)
    }

    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|i| combine(self.0[i], other.0[i])))
    }

    #[inline(always)]
    fn without(self, other: Self) -> Self {
        self.zip(other, |a, b| a & !b)
    }

    /// The set of every member XORed with `value`. Each bit of `value` swaps neighbouring runs of
    /// that many bits.
    #[inline(always)]
    fn xored_with(self, value: usize) -> Self {
        let mut words: [u64; WORDS] = std::array::from_fn(|i| self.0[(i ^ (value / 64)) % WORDS]);
        for run in [1, 2, 4, 8, 16, 32] {
            let even_runs = u64::MAX / ((1 << run) + 1);
            let shift = value & run;
            words = words.map(|word| (word & even_runs) << shift | (word & !even_runs) >> shift);
        }
        Self(words)
    }
}
