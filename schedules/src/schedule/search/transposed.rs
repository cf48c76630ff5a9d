//! The transposition principle: a schedule run backwards computes the transposed matrix.
//!
//! Without zero rows or columns the lengths of the two schedules differ by exactly columns minus
//! rows, so the reverse of an optimal schedule is optimal.

use crate::{Matrix, Schedule, matrix::transpose};

pub(super) struct Transposed {
    matrix: Matrix,
    /// For each row of `matrix`, the original's column that it came from. Columns of zeros are left
    /// out.
    columns: Vec<usize>,
}

impl Transposed {
    /// Transposes the rows that take at least one XOR. Returns `None` if there are no such rows.
    pub(super) fn of(matrix: &Matrix) -> Option<Self> {
        let targets = matrix.targets();
        let used = transpose(matrix.columns(), &targets)
            .into_iter()
            .enumerate()
            .filter(|&(_, row)| row != 0);
        let (columns, rows) = used.unzip();
        Some(Self {
            matrix: Matrix::new(targets.len(), rows).ok()?,
            columns,
        })
    }

    pub(super) fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// Turns a schedule for the transposed matrix into one for `original`: each value becomes the
    /// XOR of its users.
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
            step.iter()
                .for_each(|&operand| add(&mut sums[operand], value));
        }
        let mut reversed = Schedule::assemble(original, &xors);
        reversed.optimal = schedule.optimal;
        reversed
    }
}
