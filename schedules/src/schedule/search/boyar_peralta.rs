//! Boyar and Peralta's heuristic: always add the XOR that brings the most rows a step closer.
//!
//! This heuristic lets inputs cancel, so it finds shorter schedules than Paar's. It needs each
//! row's distance: the fewest known values whose XOR is that row. A table of all 2^columns values
//! gives that fast, but limits the columns.

use fastrand::Rng;

use crate::{Matrix, Schedule};

pub(super) const MAX_COLUMNS: usize = 20;

pub(super) fn search(matrix: &Matrix, rng: &mut Rng) -> Schedule {
    let mut distances = Distances::new(matrix.columns());
    let mut known: Vec<usize> = (0..matrix.columns()).map(|column| 1 << column).collect();
    let mut targets: Vec<usize> = matrix
        .targets()
        .into_iter()
        .map(|row| row as usize)
        .collect();
    let mut xors = Vec::new();
    while !targets.is_empty() {
        let value = match targets.iter().position(|&target| distances.of(target) == 2) {
            Some(ready) => targets.swap_remove(ready),
            None => most_helpful(&known, &targets, &distances, rng),
        };
        let operand = *known
            .iter()
            .find(|&operand| distances.of(operand ^ value) == 1)
            .expect("it is one XOR away");
        xors.push([operand as u128, (operand ^ value) as u128]);
        known.push(value);
        distances.learn(value);
    }
    Schedule::assemble(matrix, &xors)
}

/// The XOR of two known values that brings the most rows closer. A tie goes to the XOR that helps
/// the nearest rows, and then to chance.
fn most_helpful(known: &[usize], targets: &[usize], distances: &Distances, rng: &mut Rng) -> usize {
    const PER_ROW: u32 = 1 << 16;
    let mut best = 0;
    let mut best_score = 0;
    let mut ties = 0;
    for (index, a) in known.iter().enumerate() {
        for value in known[..index]
            .iter()
            .map(|b| a ^ b)
            .filter(|&value| distances.of(value) == 2)
        {
            let gain = |&target: &usize| {
                let before = distances.of(target);
                u32::from(distances.of(target ^ value) + 1 < before) * (PER_ROW - u32::from(before))
            };
            let score = targets.iter().map(gain).sum();
            if score > best_score {
                best = value;
                best_score = score;
                ties = 1;
            } else if score == best_score {
                ties += 1;
                best = if rng.u32(..ties) == 0 { value } else { best };
            }
        }
    }
    best
}

/// For every value, the fewest known values that it is the XOR of.
struct Distances(Vec<u8>);

impl Distances {
    const GROUP: usize = 16;

    fn new(columns: usize) -> Self {
        Self(
            (0..Self::GROUP.max(1 << columns))
                .map(|value| value.count_ones() as u8)
                .collect(),
        )
    }

    fn of(&self, value: usize) -> u8 {
        self.0[value]
    }

    /// Updates the table now that `new` is known: a value takes at most one term more than its XOR
    /// with `new`. The table is processed in groups of 16 entries, which compile to SIMD.
    fn learn(&mut self, new: usize) {
        let groups = self.0.as_chunks_mut::<{ Self::GROUP }>().0;
        for index in 0..groups.len() {
            let mut partners = u128::from_le_bytes(groups[index ^ (new / Self::GROUP)]);
            // Each low bit of `new` swaps neighbouring runs of 1, 2, 4 or 8 bytes.
            for run in [1, 2, 4, 8] {
                if new & run != 0 {
                    let even_runs = u128::MAX / ((1 << (8 * run)) + 1);
                    partners =
                        (partners & even_runs) << (8 * run) | (partners >> (8 * run)) & even_runs;
                }
            }
            let own = groups[index];
            let partners = partners.to_le_bytes();
            groups[index] = std::array::from_fn(|i| own[i].min(partners[i].wrapping_add(1)));
        }
    }
}
