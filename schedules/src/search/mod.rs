//! The search for short schedules.

mod paar;

use crate::{Matrix, Schedule};

impl Schedule {
    /// A good schedule in a few milliseconds at most.
    pub fn quick(matrix: &Matrix) -> Self {
        paar::search(matrix)
    }
}
