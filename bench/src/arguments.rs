//! The command line.

use std::{path::PathBuf, time::Duration};

use clap::{Parser, ValueEnum, value_parser};

use crate::load::Load;

/// Measures Strew, beside its peers where it has any. Tables go to standard output, progress to
/// standard error.
#[derive(Parser)]
#[command(name = "bench/run")]
pub struct Arguments {
    /// What to measure [default: everything]
    pub scenarios: Vec<Scenario>,
    /// The binary to measure [default: the one that bench/run builds]
    #[arg(long, value_name = "FILE")]
    pub strew: Option<PathBuf>,
    /// Only these servers, in `speed`
    #[arg(long, value_delimiter = ',')]
    pub servers: Vec<Contender>,
    /// Only these loads
    #[arg(long, value_delimiter = ',')]
    pub loads: Vec<Load>,
    /// Keep the data only here [default: tmpfs and disk in `speed`, disk in `memory`, else tmpfs]
    #[arg(long)]
    pub on: Option<Medium>,
    /// Figures are medians of this many rounds
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    pub rounds: u32,
    /// How long one load runs in one round
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    pub time: Duration,
    /// The size of the single stream, in `memory`
    #[arg(
        long,
        value_name = "MIB",
        default_value_t = 4096,
        value_parser = value_parser!(u64).range(1..=5120)
    )]
    pub stream: u64,
    /// Objects in the larger store, in `scale`
    #[arg(
        long,
        default_value_t = 1_000_000,
        value_parser = value_parser!(u64).range(1000..=1_000_000_000)
    )]
    pub objects: u64,
    /// Tar files to store, oldest first, in `dedup` [default: ten releases of Django]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub tars: Vec<PathBuf>,
    /// Record Strew with `perf` during each timed load of `speed`, into FOLDER/<load>.perf
    #[arg(long, value_name = "FOLDER")]
    pub profile: Option<PathBuf>,
    /// A folder on tmpfs
    #[arg(long, value_name = "FOLDER", default_value = "/dev/shm")]
    pub tmpfs: PathBuf,
    /// A folder on the disk to measure
    #[arg(long, value_name = "FOLDER", default_value = "/var/tmp")]
    pub disk: PathBuf,
    /// Where peers are installed
    #[arg(
        long,
        value_name = "FOLDER",
        env = "STREW_TOOLS",
        default_value = "target/tools"
    )]
    pub tools: PathBuf,
}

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

/// A server that `speed` measures.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Contender {
    Strew,
    Garage,
    Rclone,
    Seaweedfs,
}

/// Where a server keeps its data.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Medium {
    Tmpfs,
    Disk,
}

/// Those of `all` that were asked for. Asking for none is asking for all.
pub fn selected<T: Copy + PartialEq>(all: &[T], asked: &[T]) -> Vec<T> {
    all.iter()
        .copied()
        .filter(|item| asked.is_empty() || asked.contains(item))
        .collect()
}
