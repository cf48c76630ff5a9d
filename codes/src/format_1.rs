//! The choice of matrix in the release that wrote format 1. It never changes, so that a store from
//! that release can keep its code.

use crate::{
    Error, Generator, catalogue,
    construction::{cauchy, window},
    shape::check_shape,
};

/// The most shares of a PPC other than a window code.
const MAX_WIDE_SHARES: usize = 12;

pub(crate) fn generator(k: usize, n: usize, privacy: Option<usize>) -> Result<Generator, Error> {
    check_shape(k, n)?;
    let most = match n {
        ..=MAX_WIDE_SHARES => k - 1,
        _ if n == k + 1 => window::privacy(k),
        _ => return Err(Error::TooWideForPpc { n }),
    };
    let asked = privacy.unwrap_or(if k < 4 { 1 } else { 2 }).max(1);
    if asked > most {
        return Err(Error::Privacy { k, n, asked, most });
    }
    match catalogue::find(k, n, asked) {
        Some(generator) => Ok(generator),
        None if n == k + 1 && window::privacy(k) >= asked => {
            Generator::new(k, n, window::matrix(k))
        }
        None => Generator::new(k, n, cauchy::matrix(k, n)),
    }
}
