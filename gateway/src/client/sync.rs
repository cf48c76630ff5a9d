//! `strew sync`.

use anyhow::Result;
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
        let plan = Plan::sync(
            &session.gateway,
            &self.source,
            &self.destination,
            self.delete,
        )
        .await?;
        transfer::run(&session, plan, &self.options, json).await
    }
}
