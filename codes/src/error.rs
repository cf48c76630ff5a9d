//! The crate's one error type.

/// Why a code could not be built, read or decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(
        "there is no {k}-of-{n} code: at least 2 shares must be needed, and fewer than there are"
    )]
    Shape { k: usize, n: usize },
    #[error("{n} shares are too many: a code has at most 64")]
    TooManyShares { n: usize },
    #[error(
        "a PPC that survives two losses or more has at most 16 shares, not {n}; use the \
         reed-solomon family"
    )]
    TooWideForPpc { n: usize },
    #[error("format 1 had no {k}-of-{n} PPC")]
    NotInFormat1 { k: usize, n: usize },
    #[error("privacy degree {asked} is out of reach: a {k}-of-{n} PPC gives at most {most}")]
    Privacy {
        k: usize,
        n: usize,
        asked: usize,
        most: usize,
    },
    #[error(
        "Reed-Solomon shares include the blocks themselves, so privacy degree {asked} needs the \
         ppc family"
    )]
    Systematic { asked: usize },
    #[error("a matrix of {rows} rows and {columns} columns does not make {n} shares of {k} blocks")]
    MatrixShape {
        k: usize,
        n: usize,
        rows: usize,
        columns: usize,
    },
    #[error("the matrix is not an erasure code: shares {0:?} do not decode")]
    Undecodable(Vec<usize>),
    #[error("decoding takes {k} different shares below {n}, in ascending order, not {have:?}")]
    Shares {
        k: usize,
        n: usize,
        have: Vec<usize>,
    },
    #[error("the code's descriptor has version {0}, which this release cannot read")]
    Version(u8),
    #[error("the code's descriptor is damaged: {0}")]
    Descriptor(&'static str),
    #[error("the search found no code: {0}")]
    NotFound(String),
    #[error("cannot run the benchmark: {0}")]
    Bench(String),
}
