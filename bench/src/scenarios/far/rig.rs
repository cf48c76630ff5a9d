//! A gateway, 2-of-3 with the cache off, in front of three providers.

use std::{
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;

use crate::{
    arguments::Medium,
    bench::Bench,
    client::{Client, KEY_ID, REGION, SECRET},
    process::{Scratch, Server, free_port, output},
    provider::{Link, Provider, Record},
    strew::{BACKENDS, NEEDED},
};

pub const SMALL: u64 = 4 << 10;

pub struct Plan {
    pub round_trips: [Duration; BACKENDS],
    /// Bytes a second.
    pub uplink: Option<f64>,
    pub downlink: Option<f64>,
    /// Further lines of the configuration.
    pub settings: String,
}

impl Plan {
    /// All backends equally far, on a line without limit.
    pub fn usual(bench: &Bench) -> Self {
        Self {
            round_trips: [bench.arguments.far.latency; BACKENDS],
            uplink: None,
            downlink: None,
            settings: String::new(),
        }
    }
}

pub struct Rig {
    /// Declared first, so that the gateway stops before its backends and its folder go.
    pub server: Server,
    pub providers: Vec<Provider>,
    pub link: Arc<Link>,
    pub scratch: Scratch,
}

impl Rig {
    pub fn start(bench: &Bench, plan: Plan) -> Result<Self> {
        let scratch = bench.scratch(Medium::Tmpfs)?;
        let link = Arc::new(Link::new(plan.uplink, plan.downlink));
        let providers = plan.round_trips.map(|it| Provider::start(it, &link));
        let providers = providers.into_iter().collect::<Result<Vec<_>>>()?;
        let mut config = format!(
            "data_dir = 'data'
             key_file = 'master.key'
             coding.needed = {NEEDED}
             cache.size = '0'
             access_keys = [{{ id = '{KEY_ID}', secret = '{SECRET}', user = 'bench' }}]
             {}\n",
            plan.settings
        );
        for (index, provider) in providers.iter().enumerate() {
            config += &format!(
                "[[backends]]
                 name = 'b{index}'
                 url = 's3://shares/strew'
                 provider = 'p{index}'
                 options.endpoint = 'http://127.0.0.1:{}'
                 options.region = '{REGION}'
                 options.access_key_id = '{KEY_ID}'
                 options.secret_access_key = '{SECRET}'\n",
                provider.port
            );
        }
        fs::write(scratch.path.join("strew.toml"), config)?;
        output(scratch.command(&bench.strew).arg("init"))?;
        let port = free_port()?;
        let mut serve = scratch.command(&bench.strew);
        serve.args(["serve", "--listen", &format!("127.0.0.1:{port}")]);
        Ok(Self {
            server: Server::start(&mut serve, port, &scratch)?,
            providers,
            link,
            scratch,
        })
    }

    pub fn put(&self, key: &str, size: u64) -> Result<()> {
        self.call(|client| client.put(key, size, &|| Ok(())))
    }

    pub fn get(&self, key: &str, size: u64) -> Result<()> {
        self.call(|client| client.get(key, size, &|| Ok(())))
    }

    pub fn delete(&self, key: &str) -> Result<()> {
        self.call(|client| client.delete(key))
    }

    /// The requests that have arrived at each provider since `start`.
    pub fn records_since(&self, start: Instant) -> Vec<Vec<Record>> {
        let providers = self.providers.iter();
        providers.map(|it| it.records_since(start)).collect()
    }

    fn call(&self, call: impl FnOnce(&mut Client) -> Result<()>) -> Result<()> {
        self.server.blame(call(&mut Client::new(self.server.port)))
    }
}
