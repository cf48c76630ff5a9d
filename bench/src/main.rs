//! Strew's benchmark: starts servers on loopback, loads them, and prints Markdown tables.
//! `bench/run` is the way in.

mod arguments;
mod bench;
mod client;
mod data;
mod load;
mod peers;
mod process;
mod provider;
mod report;
mod scenarios;
mod strew;
mod tools;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::{
    arguments::{Arguments, Scenario, selected},
    bench::Bench,
    tools::Tools,
};

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let strew = arguments
        .strew
        .clone()
        .unwrap_or(std::env::current_exe()?.with_file_name("strew"));
    let strew = strew
        .canonicalize()
        .with_context(|| format!("no strew binary at {}", strew.display()))?;
    let bench = Bench {
        tools: Tools::new(&arguments.tools)?,
        strew,
        arguments,
    };
    println!("{}\n", report::machine()?);
    selected(Scenario::value_variants(), &bench.arguments.scenarios)
        .iter()
        .try_for_each(|&scenario| scenarios::run(scenario, &bench))
}
