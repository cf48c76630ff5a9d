//! `strew cp`.

use anyhow::{Result, ensure};
use clap::Args;

use super::{
    location::{Location, check_pair},
    options::{CREDENTIALS, Options},
    plan::Plan,
    session::Session,
    transfer,
};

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
        let Self {
            sources,
            destination,
            recursive,
            options,
        } = self;
        sources
            .iter()
            .try_for_each(|source| check_pair(source, &destination))?;
        let piped = destination == Location::Standard;
        ensure!(
            !(piped && json),
            "standard output cannot take both the object and --json"
        );
        let session = Session::open(&options).await?;
        let mut plan = Plan::default();
        for source in &sources {
            match recursive {
                true => {
                    plan.copy_tree(&session.gateway, source, &destination)
                        .await?
                }
                false => {
                    plan.copy_one(&session.gateway, source, &destination, sources.len() > 1)
                        .await?
                }
            }
        }
        transfer::run(
            &session,
            plan,
            &Options {
                quiet: options.quiet || piped,
                ..options
            },
            json,
        )
        .await
    }
}
