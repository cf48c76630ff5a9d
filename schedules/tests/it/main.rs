//! The public functions against plain references, on seeded random input.

mod execution;
mod parsing;
mod search;

use fastrand::Rng;
use strew_schedules::Matrix;

fn random_matrix(rows: usize, columns: usize, rng: &mut Rng) -> Matrix {
    Matrix::new(
        columns,
        (0..rows)
            .map(|_| rng.u128(1..=u128::MAX >> (128 - columns)))
            .collect(),
    )
    .unwrap()
}
