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
    /// A good schedule from one run of one heuristic: microseconds for a small code, milliseconds
    /// for a wide one.
    pub fn quick(matrix: &Matrix) -> Self {
        let schedule = match matrix.columns() {
            ..=QUICK_COLUMNS => boyar_peralta::search(matrix, &mut Rng::with_seed(0)),
            _ => paar::search(matrix),
        };
        schedule.mark_if_at_lower_bound(matrix)
    }

    /// The shorter of [`Schedule::quick`] on the matrix and on its transpose. The transpose helps
    /// most when there are fewer rows than columns.
    pub fn two_way(matrix: &Matrix) -> Self {
        let forward = Self::quick(matrix);
        match Transposed::of(matrix) {
            Some(transposed) if !forward.optimal => {
                let backward = transposed.reverse(matrix, &Self::quick(transposed.matrix()));
                shorter(forward, backward).mark_if_at_lower_bound(matrix)
            }
            _ => forward,
        }
    }

    /// The shortest schedule that some seconds of search find. The result depends on the matrix
    /// alone.
    ///
    /// It is proven optimal for every matrix of up to 8 rows and 7 columns, or 7 rows and 8
    /// columns, and for larger ones when the proof is within reach: see [`Schedule::is_optimal`].
    ///
    /// ```
    /// use strew_schedules::{Matrix, Schedule};
    ///
    /// let matrix = Matrix::parse(b"1100\n1110\n1111\n")?;
    /// let schedule = Schedule::search(&matrix);
    /// assert!(schedule.computes(&matrix) && schedule.is_optimal());
    /// assert_eq!(matrix.plain_xors(), 6);
    /// assert_eq!(schedule.steps().len(), 3);
    /// # Ok::<(), strew_schedules::Error>(())
    /// ```
    pub fn search(matrix: &Matrix) -> Self {
        let Some(transposed) = Transposed::of(matrix) else {
            return Self::quick(matrix);
        };
        // Search time grows exponentially with the columns but slowly with the rows, so the
        // narrower of the matrix and its transpose gets the full search.
        let narrower = transposed.matrix().columns() < matrix.columns();
        let of_transpose = if narrower {
            Self::search(transposed.matrix())
        } else {
            heuristic(transposed.matrix())
        };
        let mut best = transposed.reverse(matrix, &of_transpose);
        if !best.optimal {
            best = shorter(heuristic(matrix), best).mark_if_at_lower_bound(matrix);
        }
        if best.optimal {
            best
        } else {
            exact::improve(matrix, best)
        }
    }

    /// Marks the schedule optimal if it has only one step for each target row, since no schedule
    /// can have fewer.
    fn mark_if_at_lower_bound(mut self, matrix: &Matrix) -> Self {
        self.optimal |= self.steps().len() == matrix.targets().len();
        self
    }
}

/// The shortest schedule from Paar's heuristic and from as many runs of Boyar-Peralta as the
/// matrix's width allows.
fn heuristic(matrix: &Matrix) -> Schedule {
    let runs = match matrix.columns() {
        columns if columns <= QUICK_COLUMNS => 32,
        columns if columns <= boyar_peralta::MAX_COLUMNS => 8,
        _ => 0,
    };
    let mut rng = Rng::with_seed(0);
    (0..runs)
        .map(|_| boyar_peralta::search(matrix, &mut rng))
        .fold(paar::search(matrix), shorter)
}

fn shorter(a: Schedule, b: Schedule) -> Schedule {
    if b.steps().len() < a.steps().len() {
        b
    } else {
        a
    }
}
