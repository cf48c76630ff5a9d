//! The space that the search walks: one erasure code, seen through every basis of its data and of
//! each share.
//!
//! A change of basis never harms decodability, but it changes the privacy degree and the cost.

use fastrand::Rng;
use strew_schedules::Matrix;

use crate::{Generator, shape::subsets};

/// Up to this many sets of shares, which covers every code of up to 9 shares, all are tracked.
const TRACK_ALL: usize = 126;

/// The fewest sets that are tracked otherwise.
const TRACK_AT_LEAST: usize = 20;

/// A matrix, with its inverses kept in step so that no move has to invert anything.
#[derive(Clone)]
pub(super) struct Bases {
    pub(super) width: usize,
    pub(super) columns: usize,
    pub(super) rows: Vec<u128>,
    /// Each tracked set of k shares, as bits, and its inverse.
    pub(super) inverses: Vec<(u64, Vec<u128>)>,
}

/// An elementary change of basis. Applying it twice undoes it.
#[derive(Clone, Copy)]
pub(super) enum Move {
    /// Part `to` of the data now stands for its XOR with part `from`.
    Data { to: usize, from: usize },
    /// Row `from` is added to row `to` of the same share.
    Share { to: usize, from: usize },
}

impl Bases {
    /// The bases of `generator`, with enough inverses to tell whether its degree reaches `privacy`.
    pub(super) fn of(generator: &Generator, privacy: usize, rng: &mut Rng) -> Self {
        let inverse = |have: &Vec<usize>| (mask(have), generator.inverse(have).rows().to_vec());
        let sets = tracked_sets(generator, privacy, rng);
        Self {
            width: generator.width(),
            columns: generator.matrix().columns(),
            rows: generator.matrix().rows().to_vec(),
            inverses: sets.iter().map(inverse).collect(),
        }
    }

    pub(super) fn matrix(&self) -> Matrix {
        self.to_matrix(&self.rows)
    }

    pub(super) fn to_matrix(&self, rows: &[u128]) -> Matrix {
        Matrix::new(self.columns, rows.to_vec()).expect("a change of basis makes no row zero")
    }

    /// Draws one move, or up to three on the same part. Where private codes are rare, no single
    /// move leads from one to another.
    pub(super) fn random_moves(&self, mix_blocks: bool, rng: &mut Rng) -> Vec<Move> {
        // Numbers are drawn as u32, which gives the same ones on every platform.
        let mut below = |bound: usize| rng.u32(..bound as u32) as usize;
        let in_share = self.width > 1 && below(3) == 0;
        let to = below(if in_share {
            self.rows.len()
        } else {
            self.columns
        });
        let group = if in_share || !mix_blocks {
            self.width
        } else {
            self.columns
        };
        let count = [1, 1, 2, 3][below(4)].min(group - 1);
        let sources = (0..count).map(|_| to - to % group + (to + 1 + below(group - 1)) % group);
        sources
            .map(|from| {
                if in_share {
                    Move::Share { to, from }
                } else {
                    Move::Data { to, from }
                }
            })
            .collect()
    }

    pub(super) fn apply(&mut self, moves: &[Move]) {
        let add_column = |rows: &mut [u128], to: usize, from: usize| {
            rows.iter_mut()
                .for_each(|row| *row ^= (*row >> from & 1) << to);
        };
        for &change in moves {
            match change {
                Move::Data { to, from } => {
                    add_column(&mut self.rows, from, to);
                    self.inverses
                        .iter_mut()
                        .for_each(|(_, inverse)| inverse[to] ^= inverse[from]);
                }
                Move::Share { to, from } => {
                    self.rows[to] ^= self.rows[from];
                    let share = 1 << (to / self.width);
                    for (set, inverse) in
                        self.inverses.iter_mut().filter(|(set, _)| set & share != 0)
                    {
                        let first = (*set & (share - 1)).count_ones() as usize * self.width;
                        add_column(inverse, first + from % self.width, first + to % self.width);
                    }
                }
            }
        }
    }

    /// For each part of the data, the fewest shares of a tracked set that compute it.
    pub(super) fn shares_needed(&self) -> impl Iterator<Item = usize> {
        let first_rows: u128 = (0..self.columns)
            .step_by(self.width)
            .map(|column| 1 << column)
            .sum();
        let shares_used = move |row: u128| {
            ((0..self.width).fold(0, |any, i| any | row >> i) & first_rows).count_ones()
        };
        (0..self.columns).map(move |part| {
            self.inverses
                .iter()
                .map(|(_, inverse)| shares_used(inverse[part]))
                .min()
                .unwrap_or(0) as usize
        })
    }
}

/// The sets of k shares whose inverses a walk keeps. Any `privacy` shares lie within one of them,
/// so a part that so few shares reveal shows in an inverse.
fn tracked_sets(generator: &Generator, privacy: usize, rng: &mut Rng) -> Vec<Vec<usize>> {
    let mut sets: Vec<_> = generator.share_sets().collect();
    if sets.len() <= TRACK_ALL {
        return sets;
    }
    rng.shuffle(&mut sets);
    let mut uncovered: Vec<_> = subsets(privacy, generator.n())
        .map(|few| mask(&few))
        .collect();
    let mut tracked = Vec::new();
    for set in sets {
        let outside = !mask(&set);
        let before = uncovered.len();
        uncovered.retain(|few| few & outside != 0);
        if uncovered.len() < before || tracked.len() < TRACK_AT_LEAST {
            tracked.push(set);
        }
    }
    tracked
}

fn mask(shares: &[usize]) -> u64 {
    shares.iter().map(|share| 1 << share).sum()
}
