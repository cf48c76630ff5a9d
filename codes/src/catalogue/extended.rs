//! A code at the default privacy degree for every other shape of up to 16 shares.
//!
//! `extended.txt` is the [`text`] of what the [`requests`] find. It holds each matrix with its
//! encode schedule. The build compiles the short ones. Decode schedules are found on first use.

use super::entry::{EXTENDED, Entry};
use crate::{
    Plan,
    construction::default_privacy,
    search::Request,
    shape::{COMPILED_CODES, MAX_WIDE_SHARES},
};

const HEADER: &str = "\
# Written by `strew codes search --extended > codes/extended.txt`.
#
# The notation is that of catalogue.txt.
";

/// Every code of `extended.txt`.
///
/// ```
/// let plan = strew_codes::catalogue::extended::plans().last().unwrap();
/// assert_eq!((plan.generator().k(), plan.generator().n()), (15, 16));
/// assert!(plan.encode().computes(plan.generator().matrix()));
/// ```
pub fn plans() -> impl Iterator<Item = Plan> {
    EXTENDED.iter().map(Entry::plan)
}

/// The search that finds each of [`plans`]: the default one for its shape. All together take some
/// minutes.
pub fn requests() -> impl Iterator<Item = Request> {
    (2..MAX_WIDE_SHARES)
        .flat_map(|k| (k + 1..=MAX_WIDE_SHARES).map(move |n| (k, n)))
        .filter(|&(k, n)| !COMPILED_CODES.contains(&(k, n, default_privacy(k))))
        .map(|(k, n)| Request::new(k, n))
}

/// The text of `extended.txt` for these codes.
pub fn text(plans: &[Plan]) -> String {
    let mut text = HEADER.to_owned();
    for plan in plans {
        text.push('\n');
        plan.write_encoding(&mut text)
            .expect("writing to a string cannot fail");
    }
    text
}
