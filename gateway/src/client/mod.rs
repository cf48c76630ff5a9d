//! `strew cp`, `sync` and `ls`: a client of the REST API that moves only the chunks which the other side lacks.
//!
//! The gateway names chunks by keyed fingerprints, which a client cannot compute. So the client hashes chunks its own
//! way, and its [`cache`] remembers which id went with which hash in all that it has sent or fetched.

mod cache;
mod download;
mod folder;
mod gateway;
mod location;
mod ls;
mod pipe;
mod plan;
mod retry;
mod scan;
mod transfer;
mod upload;

use std::{io::Write, path::PathBuf};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use location::Location;
pub use ls::Ls;
use plan::Plan;
use transfer::Session;

const CREDENTIALS: &str = "The access key comes from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.";

/// How to reach the gateway.
#[derive(Args)]
struct Connection {
    /// The gateway, such as https://strew.example.org
    #[arg(long, env = "AWS_ENDPOINT_URL", value_name = "URL", hide_env_values = true)]
    endpoint_url: String,
    /// Trust the certificates in this PEM file in place of the system's
    #[arg(long, env = "AWS_CA_BUNDLE", value_name = "FILE")]
    ca_bundle: Option<PathBuf>,
    /// How often to try again without progress; the pauses grow from 0.25 s to 30 s
    #[arg(long, default_value_t = 10, value_name = "N")]
    retries: u32,
    /// Where to keep chunks and unfinished uploads [default: $XDG_CACHE_HOME/strew or ~/.cache/strew]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
}

/// What `cp` and `sync` share.
#[derive(Args)]
struct Options {
    #[command(flatten)]
    connection: Connection,
    /// The most room that the cache takes; 0 for no cache
    #[arg(long, default_value = "1GiB", value_name = "SIZE")]
    cache_size: ByteSize,
    /// Files to move at once
    #[arg(long, short, default_value_t = 8, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
    /// Say what would be done, and do nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Print only errors
    #[arg(long, short)]
    quiet: bool,
}

#[derive(Args)]
#[command(after_help = CREDENTIALS)]
pub struct Cp {
    /// A file, strew://bucket/key, or - for standard input
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<Location>,
    /// The same, or a folder to copy into: one that exists, or ends in /
    destination: Location,
    /// Copy all that is in a folder, or under a prefix
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    options: Options,
}

impl Cp {
    pub async fn run(self, json: bool) -> Result<()> {
        let Self { sources, destination, recursive, options } = self;
        sources.iter().try_for_each(|source| check_pair(source, &destination))?;
        let piped = destination == Location::Standard;
        ensure!(!(piped && json), "standard output cannot take both the object and --json");
        let session = Session::open(&options).await?;
        let mut plan = Plan::default();
        for source in &sources {
            match recursive {
                true => plan.copy_tree(&session.gateway, source, &destination).await?,
                false => plan.copy_one(&session.gateway, source, &destination, sources.len() > 1).await?,
            }
        }
        session.run(plan, &Options { quiet: options.quiet || piped, ..options }, json).await
    }
}

#[derive(Args)]
#[command(after_help = CREDENTIALS)]
pub struct Sync {
    /// A folder, or strew://bucket/prefix
    source: Location,
    /// A folder, or strew://bucket/prefix
    destination: Location,
    /// Then delete what the source does not have
    #[arg(long)]
    delete: bool,
    #[command(flatten)]
    options: Options,
}

impl Sync {
    pub async fn run(self, json: bool) -> Result<()> {
        check_pair(&self.source, &self.destination)?;
        let session = Session::open(&self.options).await?;
        let plan = Plan::sync(&session.gateway, &self.source, &self.destination, self.delete).await?;
        session.run(plan, &self.options, json).await
    }
}

fn check_pair(source: &Location, destination: &Location) -> Result<()> {
    let remote = [source, destination].iter().any(|location| matches!(location, Location::Remote(_)));
    ensure!(remote, "the source or the destination must be an address such as strew://bucket/key");
    Ok(())
}

/// Runs work on files off the threads that serve the connections.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// Keys, file names and a server's messages are others' text, and must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

fn complain(message: &str) {
    let _ = writeln!(std::io::stderr(), "strew: {}", printable(message));
}
