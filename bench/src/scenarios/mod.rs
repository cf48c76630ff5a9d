//! One file for each question that the benchmark answers.

mod cache;
mod dedup;
mod degraded;
mod memory;
mod quota;
mod scale;
mod speed;

use anyhow::Result;
use clap::ValueEnum;

pub use self::speed::Contender;
use crate::{
    Bench,
    load::{Load, Sample},
    report::{comparison, median},
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    /// Large and small PUTs and GETs, beside Garage, rclone and SeaweedFS
    Speed,
    /// GETs with one backend gone
    Degraded,
    /// Cold reads with the cache off and on, and warm reads
    Cache,
    /// PUTs with and without quotas on the backends
    Quota,
    /// Peak memory for one long stream, and for 256 clients
    Memory,
    /// Speed, memory and recovery time at ten times the objects
    Scale,
    /// Stored bytes for successive tar files of a source tree, beside restic
    Dedup,
}

impl Scenario {
    pub fn run(self, bench: &Bench) -> Result<()> {
        match self {
            Self::Speed => speed::run(bench),
            Self::Degraded => degraded::run(bench),
            Self::Cache => cache::run(bench),
            Self::Quota => quota::run(bench),
            Self::Memory => memory::run(bench),
            Self::Scale => scale::run(bench),
            Self::Dedup => dedup::run(bench),
        }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Medium {
    Tmpfs,
    Disk,
}

/// Runs `round` as often as was asked.
fn rounds<T>(bench: &Bench, what: &str, mut round: impl FnMut(usize) -> Result<T>) -> Result<Vec<T>> {
    let count = bench.arguments.rounds as usize;
    (0..count).inspect(|index| eprintln!("{what}: round {} of {count}", index + 1)).map(&mut round).collect()
}

fn unit(load: Load) -> &'static str {
    if load.is_large() { "MB/s" } else { "requests/s" }
}

/// A row that compares a load's rate under two conditions.
fn rates(load: Load, pairs: &[[Sample; 2]]) -> Vec<String> {
    let [first, second] = [0, 1].map(|side| median(pairs, |pair| pair[side].rate()));
    comparison(&format!("{}, {}", load.title(), unit(load)), first, second)
}
