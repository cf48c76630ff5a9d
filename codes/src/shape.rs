//! The shapes of codes, and checks on k and n, on sets of shares and on the lengths of buffers.

use crate::Error;

/// The most shares of any code. A set of shares fits a `u64`.
pub(crate) const MAX_SHARES: usize = 64;

/// The most shares of a PPC with several rows a share or several spare shares. This bounds the
/// number of share sets that a generator has to check.
pub(crate) const MAX_WIDE_SHARES: usize = 16;

/// Each code of `catalogue.txt` as k, n and the least privacy degree. Among those of one shape the
/// cheapest comes first.
pub(crate) const COMPILED_CODES: [(usize, usize, usize); 15] = [
    (2, 3, 1),
    (2, 4, 1),
    (2, 5, 1),
    (3, 4, 1),
    (3, 4, 2),
    (3, 5, 1),
    (3, 5, 2),
    (3, 6, 1),
    (4, 5, 1),
    (4, 5, 2),
    (4, 6, 2),
    (5, 6, 2),
    (6, 7, 2),
    (6, 9, 2),
    (7, 8, 2),
];

pub(crate) fn check_shape(k: usize, n: usize) -> Result<(), Error> {
    if k < 2 || k >= n {
        Err(Error::Shape { k, n })
    } else if n > MAX_SHARES {
        Err(Error::TooManyShares { n })
    } else {
        Ok(())
    }
}

pub(crate) fn check_ppc_shape(k: usize, n: usize) -> Result<(), Error> {
    check_shape(k, n)?;
    if n > MAX_WIDE_SHARES && n > k + 1 {
        Err(Error::TooWideForPpc { n })
    } else {
        Ok(())
    }
}

pub(crate) fn check_shares(k: usize, n: usize, have: &[usize]) -> Result<(), Error> {
    if have.len() == k && have.is_sorted_by(|a, b| a < b) && have[k - 1] < n {
        Ok(())
    } else {
        Err(Error::Shares {
            k,
            n,
            have: have.to_vec(),
        })
    }
}

/// Every set of `size` numbers below `n`, in lexicographic order.
pub(crate) fn subsets(size: usize, n: usize) -> impl Iterator<Item = Vec<usize>> {
    std::iter::successors(Some((0..size).collect()), move |set: &Vec<usize>| {
        let moved = (0..size).rfind(|&i| set[i] < n - size + i)?;
        let kept = set[..moved].iter().copied();
        Some(kept.chain(set[moved] + 1..).take(size).collect())
    })
}

/// The length of a block. Panics unless the stripe is k blocks long, and each share one block of
/// whole granules.
pub(crate) fn block_len(
    stripe: usize,
    k: usize,
    granule: usize,
    mut shares: impl Iterator<Item = usize>,
) -> usize {
    let block = shares.next().unwrap_or(0);
    assert!(
        stripe == k * block && shares.all(|share| share == block),
        "each share must be 1/{k} of the stripe"
    );
    assert!(
        block.is_multiple_of(granule),
        "a block of {block} bytes is not a multiple of {granule}"
    );
    block
}
