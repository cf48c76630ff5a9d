//! The state that the parts of an open store share. Each part keeps its own logic.

use std::{collections::HashMap, sync::Arc};

use parking_lot::{Mutex, RwLock};
use strew_dedup::{Chunker, Fingerprinter};
use tokio::sync::Notify;

use crate::{
    Environment, Error, Options, Result, Traffic, UpkeepOptions,
    backend::Pool,
    cache::Cache,
    catalog::{Catalog, Db},
    holds::Holds,
    journal::{Fence, Queue, Role},
    keys::Keys,
    memory::Memory,
    read::Flights,
    space::Space,
    upkeep::Suspects,
    write::{Md5Lanes, Packer},
};

pub(crate) struct Engine {
    pub(crate) env: Environment,
    pub(crate) keys: Keys,
    /// Names this process among those that share the catalog.
    pub(crate) process: i64,
    pub(crate) role: Role,
    pub(crate) chunk_size: usize,
    pub(crate) upkeep: UpkeepOptions,
    pub(crate) catalog: Catalog,
    pub(crate) cache: Option<Cache>,
    pub(crate) cache_size: u64,
    pub(crate) pool: RwLock<Arc<Pool>>,
    pub(crate) memory: Memory,
    pub(crate) holds: Holds,
    pub(crate) space: Space,
    pub(crate) packer: Packer,
    pub(crate) md5: Md5Lanes,
    pub(crate) queue: Queue,
    pub(crate) fence: Fence,
    pub(crate) flights: Flights,
    pub(crate) suspects: Suspects,
    pub(crate) traffic: Mutex<Traffic>,
    pub(crate) reload_wanted: Notify,
    domains: Mutex<HashMap<String, Arc<Domain>>>,
}

/// How one user's content is cut and named. Nothing in one domain matches anything in another.
pub(crate) struct Domain {
    pub(crate) chunker: Chunker,
    pub(crate) fingerprinter: Fingerprinter,
}

impl Engine {
    pub(crate) fn new(
        options: &Options,
        env: Environment,
        catalog: Catalog,
        pool: Pool,
        cache: Option<Cache>,
        role: Role,
    ) -> Self {
        Self {
            keys: Keys::new(&options.master_key),
            process: env.random_id(),
            role,
            chunk_size: options.chunk_size,
            upkeep: options.upkeep.clone(),
            env,
            catalog,
            cache,
            cache_size: options.cache_size.unwrap_or(0),
            pool: RwLock::new(Arc::new(pool)),
            memory: Memory::new(options.memory),
            holds: Holds::default(),
            space: Space::default(),
            packer: Packer::default(),
            md5: Md5Lanes::default(),
            queue: Queue::default(),
            fence: Fence::default(),
            flights: Flights::default(),
            suspects: Suspects::default(),
            traffic: Mutex::default(),
            reload_wanted: Notify::new(),
            domains: Mutex::default(),
        }
    }

    pub(crate) fn pool(&self) -> Arc<Pool> {
        self.pool.read().clone()
    }

    pub(crate) fn seed(&self, owner: &str) -> [u8; 32] {
        self.keys.derive("chunker", owner.as_bytes())
    }

    pub(crate) fn domain(&self, owner: &str) -> Result<Arc<Domain>> {
        if let Some(domain) = self.domains.lock().get(owner) {
            return Ok(domain.clone());
        }
        let seed = self.seed(owner);
        let chunker = Chunker::new(&seed, self.chunk_size).map_err(|error| Error::Setup(error.to_string()))?;
        let fingerprinter = Fingerprinter::new(&self.keys.derive("fingerprint", owner.as_bytes()));
        let domain = Arc::new(Domain { chunker, fingerprinter });
        self.domains.lock().insert(owner.to_owned(), domain.clone());
        Ok(domain)
    }

    /// Queries the catalog, provided that it is known to be current.
    pub(crate) async fn read<T, F>(&self, query: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        self.fence.may_read()?;
        self.catalog.read(query).await
    }

    /// Like [`Engine::read`], for a few index lookups.
    pub(crate) async fn peek<T, F>(&self, query: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        self.fence.may_read()?;
        self.catalog.peek(query).await
    }
}
