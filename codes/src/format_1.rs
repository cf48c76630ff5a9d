//! The choice of matrix in the release that wrote format 1. It never changes, so that a store from
//! that release can keep its code.

use crate::{
    Error, Generator,
    catalogue::Entry,
    construction::{cauchy, window},
    shape::check_shape,
};

/// The most shares of a PPC other than a window code.
const MAX_WIDE_SHARES: usize = 12;

/// The catalogue ended after this many entries.
const ENTRIES: usize = 15;

pub(crate) fn generator(k: usize, n: usize, privacy: Option<usize>) -> Result<Generator, Error> {
    check_shape(k, n)?;
    let most = match n {
        ..=MAX_WIDE_SHARES => k - 1,
        _ if n == k + 1 => window::privacy(k),
        _ => return Err(Error::NotInFormat1 { k, n }),
    };
    let asked = privacy.unwrap_or(if k < 4 { 1 } else { 2 }).max(1);
    if asked > most {
        return Err(Error::Privacy { k, n, asked, most });
    }
    match Entry::all()
        .take(ENTRIES)
        .find(|entry| entry.fits(k, n, asked))
    {
        Some(entry) => Ok(entry.generator()),
        None if n == k + 1 && window::privacy(k) >= asked => {
            Generator::new(k, n, window::matrix(k))
        }
        None => Ok(cauchy::generator(k, n)),
    }
}
