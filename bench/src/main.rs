//! Strew's benchmark: starts servers on loopback, loads them, and prints Markdown tables. `bench/run` is the way in.

mod client;
mod data;
mod load;
mod peers;
mod process;
mod report;
mod scenarios;
mod strew;
mod tools;

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum, value_parser};

use crate::{
    load::Load,
    process::Scratch,
    scenarios::{Contender, Medium, Scenario},
    tools::Tools,
};

/// Measures Strew, beside its peers where it has any. Tables go to standard output, progress to standard error.
#[derive(Parser)]
#[command(name = "bench/run")]
struct Arguments {
    /// What to measure [default: everything]
    scenarios: Vec<Scenario>,
    /// The binary to measure [default: the one that bench/run builds]
    #[arg(long, value_name = "FILE")]
    strew: Option<PathBuf>,
    /// Only these servers, in `speed`
    #[arg(long, value_delimiter = ',')]
    servers: Vec<Contender>,
    /// Only these loads
    #[arg(long, value_delimiter = ',')]
    loads: Vec<Load>,
    /// Keep the data only here [default: tmpfs and disk in `speed`, disk in `memory`, else tmpfs]
    #[arg(long)]
    on: Option<Medium>,
    /// Figures are medians of this many rounds
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long one load runs in one round
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// The size of the single stream, in `memory`
    #[arg(long, value_name = "MIB", default_value_t = 4096, value_parser = value_parser!(u64).range(1..=5120))]
    stream: u64,
    /// Objects in the larger store, in `scale`
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1000..=1_000_000_000))]
    objects: u64,
    /// Tar files to store, oldest first, in `dedup` [default: ten releases of Django]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    tars: Vec<PathBuf>,
    /// Record Strew with `perf` during each timed load of `speed`, into FOLDER/<load>.perf
    #[arg(long, value_name = "FOLDER")]
    profile: Option<PathBuf>,
    /// A folder on tmpfs
    #[arg(long, value_name = "FOLDER", default_value = "/dev/shm")]
    tmpfs: PathBuf,
    /// A folder on the disk to measure
    #[arg(long, value_name = "FOLDER", default_value = "/var/tmp")]
    disk: PathBuf,
    /// Where peers are installed
    #[arg(long, value_name = "FOLDER", env = "STREW_TOOLS", default_value = "target/tools")]
    tools: PathBuf,
}

/// What every scenario works with.
struct Bench {
    arguments: Arguments,
    strew: PathBuf,
    tools: Tools,
}

impl Bench {
    /// A new folder on the medium that was asked for, or else on the scenario's usual one.
    fn scratch(&self, usual: Medium) -> Result<Scratch> {
        Scratch::new(match self.arguments.on.unwrap_or(usual) {
            Medium::Tmpfs => &self.arguments.tmpfs,
            Medium::Disk => &self.arguments.disk,
        })
    }

    fn loads(&self, usual: &[Load]) -> Vec<Load> {
        selected(usual, &self.arguments.loads)
    }
}

/// Those of `all` that were asked for. Asking for none is asking for all.
fn selected<T: Copy + PartialEq>(all: &[T], asked: &[T]) -> Vec<T> {
    all.iter().copied().filter(|item| asked.is_empty() || asked.contains(item)).collect()
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let strew = arguments.strew.clone().unwrap_or(std::env::current_exe()?.with_file_name("strew"));
    let strew = strew.canonicalize().with_context(|| format!("no strew binary at {}", strew.display()))?;
    let bench = Bench { tools: Tools::new(&arguments.tools)?, strew, arguments };
    println!("{}\n", report::machine()?);
    selected(Scenario::value_variants(), &bench.arguments.scenarios).iter().try_for_each(|it| it.run(&bench))
}
