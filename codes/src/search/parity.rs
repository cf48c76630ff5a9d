//! The search for a cheap systematic code: one whose first k shares are the blocks themselves.
//!
//! Such a code is given by its parity matrix, the rows of the other n-k shares. Any k shares still
//! decode after a change of basis within one parity share or within one block.

use fastrand::Rng;
use strew_schedules::{Matrix, Schedule};

use super::{
    anneal::{XOR, allowance},
    start::random_code,
};
use crate::bits::{Span, combine, transpose};

/// How many random codes are drawn, and how many of the lightest of them are scheduled.
const DRAWN: usize = 2000;
const SCHEDULED: usize = 40;

/// The steps of the annealing, times the entries of the parity matrix.
const EFFORT: usize = 2_000_000;

/// A parity matrix with a short schedule, or `None` if no code with `width` rows a share is known.
pub(super) fn search(k: usize, n: usize, width: usize, rng: &mut Rng) -> Option<Matrix> {
    if n == k + 1 {
        return draw(k, n, width, rng);
    }
    let mut drawn = (0..DRAWN)
        .map(|_| Some(lighten(draw(k, n, width, rng)?, width)))
        .collect::<Option<Vec<_>>>()?;
    drawn.sort_by_cached_key(Matrix::plain_xors);
    let start = drawn.into_iter().take(SCHEDULED).min_by_key(cost)?;
    Some(anneal(start, width, rng))
}

/// The parity matrix of a random code.
fn draw(k: usize, n: usize, width: usize, rng: &mut Rng) -> Option<Matrix> {
    // The transpose is the parity matrix of the dual code, which has n-k blocks. Codes of three
    // blocks can have one share more than others.
    if n - k == 3 && k > 3 {
        return Some(transposed(&draw(3, n, width, rng)?));
    }
    let code = random_code(k, n, width, rng)?;
    let columns = code.columns();
    let (base, parities) = code.rows().split_at(columns);
    let from_base = Matrix::new(columns, base.to_vec()).ok()?.inverse()?;
    let rows = parities.iter().map(|&row| combine(row, from_base.rows()));
    Matrix::new(columns, rows.collect()).ok()
}

/// Gives the shares and the blocks their lightest bases in turn, until that removes no more ones.
fn lighten(mut parity: Matrix, width: usize) -> Matrix {
    loop {
        let by_shares = lighten_rows(&parity, width);
        let by_blocks = transposed(&lighten_rows(&transposed(&by_shares), width));
        if by_blocks.plain_xors() == parity.plain_xors() {
            return parity;
        }
        parity = by_blocks;
    }
}

/// Replaces each group of `width` rows by the lightest rows with the same span.
fn lighten_rows(matrix: &Matrix, width: usize) -> Matrix {
    let lightest_basis = |group: &[u128]| {
        let mut sums: Vec<_> = (1..1 << width).map(|set| combine(set, group)).collect();
        sums.sort_by_cached_key(|sum| sum.count_ones());
        let mut span = Span::default();
        sums.into_iter().filter(move |&sum| span.insert(sum))
    };
    let rows = matrix.rows().chunks(width).flat_map(lightest_basis);
    parity_matrix(matrix.columns(), rows.collect())
}

fn anneal(mut parity: Matrix, width: usize, rng: &mut Rng) -> Matrix {
    let steps = (EFFORT / (parity.columns() * parity.rows().len())) as u64;
    let mut current = cost(&parity);
    let mut best = (current, parity.clone());
    for left in (0..steps).rev() {
        let sides = parity.columns() + parity.rows().len();
        let changed = if rng.u32(..sides as u32) < parity.columns() as u32 {
            transposed(&add_random_row(&transposed(&parity), width, rng))
        } else {
            add_random_row(&parity, width, rng)
        };
        let new = cost(&changed);
        if new <= current + allowance(XOR, left, steps, rng) {
            current = new;
            parity = changed;
        }
        if current < best.0 {
            best = (current, parity.clone());
        }
    }
    best.1
}

/// Adds one row to another in the same group of `width`, which must be at least 2.
fn add_random_row(matrix: &Matrix, width: usize, rng: &mut Rng) -> Matrix {
    let mut rows = matrix.rows().to_vec();
    let to = rng.u32(..rows.len() as u32) as usize;
    let from = to - to % width + (to + rng.u32(1..width as u32) as usize) % width;
    rows[to] ^= rows[from];
    parity_matrix(matrix.columns(), rows)
}

/// The scheduled XORs. Ones count a little too: they break ties, and make decoding dearer.
fn cost(parity: &Matrix) -> u64 {
    let scheduled = Schedule::two_way(parity).steps().len() as u64;
    scheduled * XOR + parity.plain_xors() as u64 * XOR / 8
}

fn transposed(matrix: &Matrix) -> Matrix {
    let rows = transpose(matrix.columns(), matrix.rows());
    parity_matrix(matrix.rows().len(), rows)
}

fn parity_matrix(columns: usize, rows: Vec<u128>) -> Matrix {
    Matrix::new(columns, rows).expect("every part of a block is in every parity share")
}
