//! The codes that ship ready-made, in two files that the build script turns into tables.
//!
//! `catalogue.txt` holds the commonest codes, with every schedule compiled to run in registers. It
//! is the [`text`] of what the [`requests`] find. All other shapes are in [`extended`].

mod entry;
pub mod extended;

pub(crate) use entry::Entry;

use crate::{Plan, search::Request, shape::COMPILED_CODES};

const EFFORT: u32 = 4;

const HEADER: &str = "\
# Written by `strew codes search > codes/catalogue.txt`.
#
# A share is its rows; the leftmost digit is part 0 of block 0. In a schedule, values are numbered \
                      inputs first and
# then one for each step A^B, and the outputs follow the arrow. A decode schedule reads the shares \
                      in its brackets.
";

/// Every code of `catalogue.txt`, with its schedules.
///
/// ```
/// let plan = strew_codes::catalogue::plans().next().unwrap();
/// assert!(plan.encode().computes(plan.generator().matrix()));
/// ```
pub fn plans() -> impl Iterator<Item = Plan> {
    entry::COMPILED.iter().map(Entry::plan)
}

/// The search that finds each of [`plans`]. All together take about half a minute.
pub fn requests() -> impl Iterator<Item = Request> {
    COMPILED_CODES.into_iter().map(|(k, n, privacy)| Request {
        privacy: Some(privacy),
        effort: EFFORT,
        ..Request::new(k, n)
    })
}

/// The text of `catalogue.txt` for these codes.
pub fn text(plans: &[Plan]) -> String {
    plans
        .iter()
        .fold(HEADER.to_owned(), |text, plan| format!("{text}\n{plan}"))
}
