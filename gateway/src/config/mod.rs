//! `strew.toml`: what it may hold, and what that means for the engine and the front doors.

mod schema;
mod sources;
mod starter;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod values;

use std::path::Path;

use anyhow::{Context, Result};
use strew_store::{MasterKey, Options, PoolOptions};

pub use schema::{Backend, Config, Server, Tls};
pub use starter::{create_private, write_starter};
pub use text::read_text;
pub use values::{Secret, resolve};

use crate::{
    access::{AccessKey, Grant, Keys},
    app::Settings,
    backends,
};

impl Config {
    /// Reads the file, the `STREW_` variables and the secrets that they name. No error quotes a secret.
    pub fn load(path: &Path) -> Result<Self> {
        let variables = std::env::vars_os().filter_map(|(k, v)| Some((k.into_string().ok()?, v.into_string().ok()?)));
        let text = read_text(path)?;
        let folder = std::path::absolute(path)?.parent().context("the configuration has no folder")?.to_owned();
        Self::parse(&text, &folder, &variables.collect()).with_context(|| path.display().to_string())
    }

    fn parse(text: &str, folder: &Path, variables: &sources::Variables) -> Result<Self> {
        let mut config: Self = sources::merge(text, folder, variables)?;
        config.folder = folder.to_owned();
        let tls = config.tls.iter_mut().flat_map(|tls| [&mut tls.cert, &mut tls.key]);
        let authorities = config.backends.iter_mut().filter_map(|backend| backend.ca_file.as_mut());
        for path in [&mut config.data_dir, &mut config.key_file].into_iter().chain(tls).chain(authorities) {
            *path = resolve(folder, path)?;
        }
        validate::all(&config)?;
        Ok(config)
    }

    pub fn master_key(&self) -> Result<MasterKey> {
        anyhow::ensure!(
            !matches!(self.key_file.try_exists(), Ok(false)),
            "the master key {} does not exist: put your copy there, or run `strew init` to start a new store",
            self.key_file.display()
        );
        let text = read_text(&self.key_file)?;
        MasterKey::from_text(&text).with_context(|| self.key_file.display().to_string())
    }

    /// What a process that serves no reads opens the store with.
    pub fn store_options(&self, master_key: MasterKey) -> Result<Options> {
        let mut options = Options::new(master_key, &self.data_dir, self.pool()?);
        options.catalog_url = self.catalog.url.as_ref().map(|url| url.expose().to_owned());
        options.chunk_size = usize::try_from(self.chunk_size.0)?;
        options.memory = self.memory.0;
        let (upkeep, given) = (&mut options.upkeep, &self.upkeep);
        for (period, given) in [
            (&mut upkeep.grace, self.gc.grace),
            (&mut upkeep.gc_period, given.gc_period),
            (&mut upkeep.quick_scrub_period, given.quick_scrub_period),
            (&mut upkeep.scrub_period, given.scrub_period),
            (&mut upkeep.usage_period, given.usage_period),
        ] {
            *period = given.map_or(*period, |span| span.0);
        }
        upkeep.rate = given.rate.map_or(upkeep.rate, |rate| rate.0);
        Ok(options)
    }

    /// Clients for all backends. None of them is contacted yet.
    pub fn pool(&self) -> Result<PoolOptions> {
        let clients = self.backends.iter().map(|backend| Ok(backends::connect(backend, &self.folder)?.options));
        let mut pool = PoolOptions::new(self.coding.needed, clients.collect::<Result<_>>()?);
        pool.family = self.coding.family.into();
        pool.privacy = self.coding.privacy;
        pool.write_quorum = self.coding.write_quorum;
        Ok(pool)
    }

    pub fn keys(&self) -> Keys {
        let keys = self.access_keys.iter().cloned().map(|key| AccessKey {
            secret: key.secret,
            grant: Grant {
                key_id: key.id,
                user: key.user,
                admin: key.admin,
                read_only: key.read_only,
                buckets: key.buckets,
                prefix: key.prefix,
            },
        });
        keys.collect()
    }

    pub fn settings(&self) -> Settings {
        Settings {
            domain: self.domain.as_deref().map(str::to_ascii_lowercase),
            public_access: self.public_access,
            signature_v2: self.signature_v2,
            tls: self.tls.is_some(),
        }
    }

    /// The keys in which `new` differs, and which a reload does not apply.
    pub fn needing_restart(&self, new: &Self) -> Vec<&'static str> {
        macro_rules! differing {
            ($($key:ident),*) => { [$((stringify!($key), self.$key != new.$key)),*] };
        }
        let keys = differing!(
            listen,
            data_dir,
            key_file,
            domain,
            public_access,
            signature_v2,
            memory,
            cache,
            gc,
            upkeep,
            server,
            catalog
        );
        let tls = ("tls", self.tls.is_some() != new.tls.is_some());
        keys.into_iter().chain([tls]).filter_map(|(key, differs)| differs.then_some(key)).collect()
    }
}
