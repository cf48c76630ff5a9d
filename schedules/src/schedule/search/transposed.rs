//! The transposition principle: a schedule run backwards computes the transposed matrix.
//!
//! Without zero rows or columns the two lengths differ by exactly columns minus rows, so the reverse of an optimal
//! schedule is optimal.

use crate::matrix::transpose;
use crate::{Matrix, Schedule};

pub(super) struct Transposed {
    matrix: Matrix,
    /// The original column of each row. Unused columns have none.
    columns: Vec<usize>,
}

impl Transposed {
    /// Leaves out the rows that cost nothing; `None` if that is all of them.
    pub(super) fn of(matrix: &Matrix) -> Option<Self> {
        let targets = matrix.targets();
        let used = transpose(matrix.columns(), &targets).into_iter().enumerate().filter(|&(_, row)| row != 0);
        let (columns, rows) = used.unzip();
        Some(Self { matrix: Matrix::new(targets.len(), rows).ok()?, columns })
    }

    pub(super) fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// Turns a schedule for the transposed matrix into one for `original`: each value becomes the XOR of its users.
    pub(super) fn reverse(&self, original: &Matrix, schedule: &Schedule) -> Schedule {
        let mut sums = vec![0; schedule.inputs() + schedule.steps().len()];
        let mut xors = Vec::new();
        let mut add = |sum: &mut u128, value: u128| {
            if *sum != 0 && value != 0 {
                xors.push([*sum, value]);
            }
            *sum ^= value;
        };
        for (&output, &column) in schedule.outputs().iter().zip(&self.columns) {
            add(&mut sums[output], 1 << column);
        }
        for (index, step) in schedule.steps().iter().enumerate().rev() {
            let value = sums[schedule.inputs() + index];
            step.iter().for_each(|&operand| add(&mut sums[operand], value));
        }
        let mut reversed = Schedule::assemble(original, &xors);
        reversed.optimal = schedule.optimal;
        reversed
    }
}
