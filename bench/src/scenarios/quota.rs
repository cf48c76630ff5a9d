//! What admitting each write against the backends' quotas costs.

use anyhow::Result;

use super::rounds::{rates, rounds};
use crate::{
    arguments::Medium,
    bench::Bench,
    load::Load,
    report::table,
    strew::{Settings, Strew},
};

pub fn run(bench: &Bench) -> Result<()> {
    let measure = |load: Load, quotas| {
        let strew = Strew::init(bench, Medium::Tmpfs)?;
        let server = strew.serve(Settings {
            quotas,
            ..Settings::default()
        })?;
        load.prepare(&server)?;
        load.run(&server, bench.arguments.time)
    };
    let row = |load: Load| {
        let round = |_| Ok([measure(load, false)?, measure(load, true)?]);
        Ok(rates(
            load,
            &rounds(bench, &format!("quota {}", load.title()), round)?,
        ))
    };
    let rows: Result<Vec<_>> = bench
        .loads(&[Load::PutLarge, Load::PutSmall])
        .into_iter()
        .map(row)
        .collect();
    table("Quotas", &["", "None", "On every backend", "Ratio"], rows?);
    Ok(())
}
