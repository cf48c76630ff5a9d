//! One file for each question that the benchmark answers.

mod cache;
mod dedup;
mod degraded;
mod fairness;
mod far;
mod memory;
mod quota;
mod rounds;
mod scale;
mod speed;

use anyhow::Result;

use crate::{arguments::Scenario, bench::Bench};

pub fn run(scenario: Scenario, bench: &Bench) -> Result<()> {
    match scenario {
        Scenario::Speed => speed::run(bench),
        Scenario::Degraded => degraded::run(bench),
        Scenario::Cache => cache::run(bench),
        Scenario::Quota => quota::run(bench),
        Scenario::Memory => memory::run(bench),
        Scenario::Fairness => fairness::run(bench),
        Scenario::Scale => scale::run(bench),
        Scenario::Dedup => dedup::run(bench),
        Scenario::Far => far::run(bench),
    }
}
