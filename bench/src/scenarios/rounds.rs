//! Repeats a measurement, and compares the medians of its rounds.

use anyhow::Result;

use crate::{
    bench::Bench,
    load::{Load, Sample},
    report::{comparison, median},
};

/// Runs `round` as often as was asked.
pub fn rounds<T>(
    bench: &Bench,
    what: &str,
    mut round: impl FnMut(usize) -> Result<T>,
) -> Result<Vec<T>> {
    let count = bench.arguments.rounds as usize;
    (0..count)
        .inspect(|index| eprintln!("{what}: round {} of {count}", index + 1))
        .map(&mut round)
        .collect()
}

pub fn unit(load: Load) -> &'static str {
    if load.is_large() {
        "MB/s"
    } else {
        "requests/s"
    }
}

/// A row that compares a load's rate under two conditions.
pub fn rates(load: Load, pairs: &[[Sample; 2]]) -> Vec<String> {
    let [first, second] = [0, 1].map(|side| median(pairs, |pair| pair[side].rate()));
    comparison(&format!("{}, {}", load.title(), unit(load)), first, second)
}
