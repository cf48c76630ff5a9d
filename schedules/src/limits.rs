//! The limits on a matrix, which its checks enforce and its error messages quote.

/// The most rows, and the most columns. A row fits a `u128`.
pub(crate) const MAX_SIDE: usize = 128;

/// The longest matrix file, in bytes.
pub(crate) const MAX_TEXT: usize = 1 << 20;
