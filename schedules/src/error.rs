//! The crate's one error type.

use crate::limits::{MAX_SIDE, MAX_TEXT};

/// Why a matrix or a schedule was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A line of a matrix file is not a row of the matrix.
    #[error("line {line}: {problem}")]
    Line {
        /// The number of the line, counted from 1.
        line: usize,
        /// What is wrong with the line.
        problem: String,
    },
    /// A matrix file holds only blank lines and comments.
    #[error("there are no rows: write one row of 0s and 1s a line")]
    Empty,
    /// A matrix file is longer than [`Matrix::MAX_TEXT`](crate::Matrix::MAX_TEXT).
    #[error("a matrix file may hold at most {} KiB", MAX_TEXT / 1024)]
    TooLong,
    /// There are no rows or columns, or too many.
    #[error("a matrix has 1 to {max} rows and 1 to {max} columns", max = MAX_SIDE)]
    Shape,
    /// The row with this index is zero, or has a bit past the last column.
    #[error("row {0} is zero or wider than the matrix")]
    Row(usize),
    /// A step or an output names a value that does not exist yet.
    #[error("the schedule uses value {0} before it is computed")]
    Undefined(usize),
}
