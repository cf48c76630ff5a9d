//! The search for short schedules: exact for narrow matrices, heuristic for the rest.

mod boyar_peralta;
mod exact;
mod paar;
mod transposed;

use fastrand::Rng;
use transposed::Transposed;

use crate::{Matrix, Schedule};

/// Up to this many columns, one run of Boyar-Peralta takes well under a millisecond.
const QUICK_COLUMNS: usize = 12;

impl Schedule {
    /// A good schedule from one run of one heuristic: microseconds for a small code, milliseconds for a wide one.
    pub fn quick(matrix: &Matrix) -> Self {
        let schedule = match matrix.columns() {
            ..=QUICK_COLUMNS => boyar_peralta::search(matrix, &mut Rng::with_seed(0)),
            _ => paar::search(matrix),
        };
        schedule.proven_if_tight(matrix)
    }

    /// The shortest schedule that some seconds of search find. The result depends on the matrix alone.
    ///
    /// It is proven optimal for every matrix of up to 8 rows and 7 columns, or 7 rows and 8 columns, and for larger
    /// ones when the proof is within reach: see [`Schedule::is_optimal`].
    pub fn search(matrix: &Matrix) -> Self {
        let Some(transposed) = Transposed::of(matrix) else { return Self::quick(matrix) };
        // All searches are exponential in the columns and mild in the rows.
        let narrower = transposed.matrix().columns() < matrix.columns();
        let other_way = if narrower { Self::search(transposed.matrix()) } else { heuristic(transposed.matrix()) };
        let mut best = transposed.reverse(matrix, &other_way);
        if !best.optimal {
            best = shorter(heuristic(matrix), best).proven_if_tight(matrix);
        }
        if best.optimal { best } else { exact::improve(matrix, best) }
    }

    /// Each different row that is not an input takes a step, so a schedule with no other steps is optimal.
    fn proven_if_tight(mut self, matrix: &Matrix) -> Self {
        self.optimal |= self.steps().len() == matrix.targets().len();
        self
    }
}

/// The best of Paar and of as many runs of Boyar-Peralta as the size allows.
fn heuristic(matrix: &Matrix) -> Schedule {
    let runs = match matrix.columns() {
        columns if columns <= QUICK_COLUMNS => 32,
        columns if columns <= boyar_peralta::MAX_COLUMNS => 8,
        _ => 0,
    };
    let mut rng = Rng::with_seed(0);
    (0..runs).map(|_| boyar_peralta::search(matrix, &mut rng)).fold(paar::search(matrix), shorter)
}

fn shorter(a: Schedule, b: Schedule) -> Schedule {
    if b.steps().len() < a.steps().len() { b } else { a }
}
