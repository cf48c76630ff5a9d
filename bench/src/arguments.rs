//! The command line.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Parser, ValueEnum, value_parser};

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
    /// The memory budgets, in `memory` and `fairness`
    #[arg(long, value_name = "MIB", value_delimiter = ',', default_values_t = [512, 256, 64])]
    pub budgets: Vec<u64>,
    /// Only these kinds of slow transfers, in `fairness`
    #[arg(long, value_delimiter = ',')]
    pub habits: Vec<Habit>,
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
    #[command(flatten)]
    pub far: Far,
}

/// What the slow transfers of `fairness` do.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Habit {
    PausedUploads,
    CrawlingUploads,
    UnreadDownloads,
    CrawlingDownloads,
    UnreadHttp2,
}

impl Habit {
    pub fn title(self) -> &'static str {
        match self {
            Self::PausedUploads => "Uploads, paused after 300 KiB",
            Self::CrawlingUploads => "Uploads at 8 KiB/s, after 300 KiB",
            Self::UnreadDownloads => "Downloads, unread",
            Self::CrawlingDownloads => "Downloads at 8 KiB/s",
            Self::UnreadHttp2 => "Downloads over HTTP/2, unread",
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Options of `far`")]
pub struct Far {
    /// Only these rows
    #[arg(long, value_delimiter = ',')]
    pub rows: Vec<Row>,
    /// Run even the rows that mostly wait one after the other, and not side by side
    #[arg(long)]
    pub one_by_one: bool,
    /// The round trip to a backend
    #[arg(long, default_value = "60ms", value_parser = positive_duration)]
    pub latency: Duration,
    /// Lone writes to make, in `lone`, `straggler` and `requests`
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u64).range(1..=10_000))]
    pub writes: u64,
    /// Small files to copy, in `files`
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(1..=100_000))]
    pub files: u64,
    /// The size of the file, in the `uplink` rows and `refusing`
    #[arg(
        long,
        value_name = "MB",
        default_value_t = 100,
        value_parser = value_parser!(u64).range(1..=2000)
    )]
    pub upload: u64,
    /// The size of the object, in `read` and `hedging`
    #[arg(
        long,
        value_name = "MIB",
        default_value_t = 256,
        value_parser = value_parser!(u64).range(1..=2048)
    )]
    pub download: u64,
    /// The speed of the slow downlink, in `hedging`
    #[arg(
        long,
        value_name = "KB/S",
        default_value_t = 2000,
        value_parser = value_parser!(u64).range(10..=1_000_000)
    )]
    pub downlink: u64,
    /// How long a failing backend is watched, in `refusing` and `unauthorized`
    #[arg(long, default_value = "2m", value_parser = positive_duration)]
    pub watch: Duration,
    /// How long an idle gateway is watched, in `idle`: at least a minute
    #[arg(long, default_value = "10m", value_parser = a_minute_or_more)]
    pub idle: Duration,
}

fn positive_duration(text: &str) -> Result<Duration, String> {
    duration_from(Duration::from_millis(1), text)
}

fn a_minute_or_more(text: &str) -> Result<Duration, String> {
    duration_from(Duration::from_mins(1), text)
}

fn duration_from(least: Duration, text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if (least..=Duration::from_hours(12)).contains(&duration) {
        Ok(duration)
    } else {
        let least = humantime::format_duration(least);
        Err(format!("it must be between {least} and 12h"))
    }
}

/// A case of `far`.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Row {
    /// Round trips of a lone small PUT, and of a DELETE
    Lone,
    /// Many small files by the AWS CLI, beside one provider directly
    Files,
    /// A lone PUT with one backend ten times as far
    Straggler,
    /// PUTs and LISTs for a lone small write
    Requests,
    /// The monthly bill of an idle gateway
    Idle,
    /// A large file by the AWS CLI over 2 MB/s
    #[value(name = "uplink-2")]
    Uplink2,
    /// The same over 1 MB/s
    #[value(name = "uplink-1")]
    Uplink1,
    /// The same over 0.25 MB/s
    #[value(name = "uplink-0.25")]
    UplinkQuarter,
    /// What repair downloads while a backend refuses writes
    Refusing,
    /// Requests after a 429 with Retry-After
    Throttled,
    /// Probes of a backend that answers 401
    Unauthorized,
    /// GETs for a large read
    Read,
    /// Bytes fetched twice on a slow downlink
    Hedging,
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
    /// One user's PUT and GET beside 900 paused or crawling transfers of another
    Fairness,
    /// Speed, memory and recovery time at ten times the objects
    Scale,
    /// Stored bytes for successive tar files of a source tree, beside restic
    Dedup,
    /// Round trips, requests and bytes with distant backends behind a slow line
    Far,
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
