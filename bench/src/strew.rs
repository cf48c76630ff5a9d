//! A Strew store to measure: 2-of-3 on three folders, with default settings but for the cache.

use std::{fs, path::PathBuf, process::Command};

use anyhow::Result;

use crate::{
    arguments::Medium,
    bench::Bench,
    client::{KEY_ID, OTHER_USER, SECRET},
    process::{Scratch, Server, free_port, output},
};

pub const BACKENDS: usize = 3;
pub const NEEDED: usize = 2;

#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub cache_mib: u64,
    pub memory_mib: Option<u64>,
    /// Give each backend a quota, too large to be reached.
    pub quotas: bool,
}

pub struct Strew {
    pub scratch: Scratch,
    binary: PathBuf,
}

impl Strew {
    pub fn init(bench: &Bench, usual: Medium) -> Result<Self> {
        let strew = Self {
            scratch: bench.scratch(usual)?,
            binary: bench.strew.clone(),
        };
        strew.configure(Settings::default())?;
        output(&mut strew.command("init"))?;
        Ok(strew)
    }

    pub fn serve(&self, settings: Settings) -> Result<Server> {
        self.configure(settings)?;
        let port = free_port()?;
        Server::start(
            self.command("serve")
                .args(["--listen", &format!("127.0.0.1:{port}")]),
            port,
            &self.scratch,
        )
    }

    pub fn command(&self, name: &str) -> Command {
        let mut command = self.scratch.command(&self.binary);
        command.arg(name);
        command
    }

    fn configure(&self, settings: Settings) -> Result<()> {
        let memory = settings
            .memory_mib
            .map(|mib| format!("memory = '{mib}MiB'"))
            .unwrap_or_default();
        let quota = if settings.quotas {
            ", quota = '1TiB'"
        } else {
            ""
        };
        let backend =
            |index| format!("{{ name = 'b{index}', url = 'file://./backends/b{index}'{quota} }}");
        let config = format!(
            "{memory}
             data_dir = 'data'
             key_file = 'master.key'
             coding.needed = {NEEDED}
             cache.size = '{}MiB'
             access_keys = [{{ id = '{KEY_ID}', secret = '{SECRET}', user = 'bench' }},
                            {{ id = '{}', secret = '{SECRET}', user = 'other' }}]
             backends = [{}]",
            settings.cache_mib,
            OTHER_USER.key_id,
            (0..BACKENDS).map(backend).collect::<Vec<_>>().join(", ")
        );
        Ok(fs::write(self.scratch.path.join("strew.toml"), config)?)
    }
}
