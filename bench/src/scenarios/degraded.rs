//! The same objects read before and after a backend's folder vanishes; another backend in each
//! round.

use std::fs;

use anyhow::Result;

use super::rounds::{rates, rounds};
use crate::{
    arguments::Medium,
    bench::Bench,
    load::Load,
    report::table,
    strew::{BACKENDS, Settings, Strew},
};

pub fn run(bench: &Bench) -> Result<()> {
    let mut rows = Vec::new();
    for load in bench.loads(&[Load::GetLarge, Load::GetSmall]) {
        let pairs = rounds(bench, &format!("degraded {}", load.title()), |round| {
            let strew = Strew::init(bench, Medium::Tmpfs)?;
            let server = strew.serve(Settings::default())?;
            load.prepare(&server)?;
            let healthy = load.run(&server, bench.arguments.time)?;
            let backend = strew
                .scratch
                .path
                .join(format!("backends/b{}", round % BACKENDS));
            fs::rename(backend, strew.scratch.path.join("gone"))?;
            Ok([healthy, load.run(&server, bench.arguments.time)?])
        })?;
        rows.push(rates(load, &pairs));
    }
    table(
        "One backend gone",
        &["", "Healthy", "Degraded", "Ratio"],
        rows,
    );
    Ok(())
}
