//! The flags that the client's commands share.

use std::path::PathBuf;

use bytesize::ByteSize;
use clap::Args;

pub const CREDENTIALS: &str =
    "The access key comes from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.";

/// How to reach the gateway.
#[derive(Args)]
pub struct Connection {
    /// The gateway, such as https://strew.example.org
    #[arg(
        long,
        env = "AWS_ENDPOINT_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    pub endpoint_url: String,
    /// Trust the certificates in this PEM file in place of the system's
    #[arg(long, env = "AWS_CA_BUNDLE", value_name = "FILE")]
    pub ca_bundle: Option<PathBuf>,
    /// How often to try again without progress; the pauses grow from 0.25 s to 30 s
    #[arg(long, default_value_t = 10, value_name = "N")]
    pub retries: u32,
    /// Where to keep chunks and unfinished uploads [default: $XDG_CACHE_HOME/strew or
    /// ~/.cache/strew]
    #[arg(long, value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,
}

/// What `cp` and `sync` share.
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    pub connection: Connection,
    /// The most room that the cache takes; 0 for no cache
    #[arg(long, default_value = "1GiB", value_name = "SIZE")]
    pub cache_size: ByteSize,
    /// Files to move at once
    #[arg(
        long,
        short,
        default_value_t = 8,
        value_name = "N",
        value_parser = clap::value_parser!(u16).range(1..=256)
    )]
    pub jobs: u16,
    /// Say what would be done, and do nothing
    #[arg(long, short = 'n')]
    pub dry_run: bool,
    /// Print only errors
    #[arg(long, short)]
    pub quiet: bool,
}
