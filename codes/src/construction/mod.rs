//! PPC matrices that a formula gives without a search, and the privacy degrees that they reach.

pub(crate) mod cauchy;
pub(crate) mod field;
pub(crate) mod window;

use crate::{
    Error,
    shape::{MAX_WIDE_SHARES, check_ppc_shape},
};

pub(crate) fn default_privacy(k: usize) -> usize {
    if k < 4 { 1 } else { 2 }
}

/// The privacy degree to aim for: the one asked for or the default, and at least 1. Fails if no
/// k-of-n PPC has it.
pub(crate) fn least_privacy(k: usize, n: usize, privacy: Option<usize>) -> Result<usize, Error> {
    check_ppc_shape(k, n)?;
    let asked = privacy.unwrap_or(default_privacy(k)).max(1);
    let most = if n > MAX_WIDE_SHARES {
        window::privacy(k)
    } else {
        k - 1
    };
    if asked > most {
        Err(Error::Privacy { k, n, asked, most })
    } else {
        Ok(asked)
    }
}
