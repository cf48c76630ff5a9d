//! The ways to a store that has a catalog: create it, open it, join it, or look at it.

use std::time::Duration;

use futures::future::join_all;
use strew_dedup::Chunker;

use super::{Store, heartbeat::Heartbeat, parts::Parts};
use crate::{
    Error, Options, Result,
    backend::{Backend, Marker},
    cache::Cache,
    catalog::{Catalog, Change},
    journal::{Role, entry, outbox, takeover, write_commits},
    keys::Keys,
    pool::Pool,
    upkeep::compare,
};

/// How long opening waits for the backends to be compared with the catalog. That goes on in the background.
const COMPARISON: Duration = Duration::from_secs(2);

impl Store {
    /// Creates a store and opens it. Every backend must answer and be no store's yet, and there must be no catalog.
    pub async fn init(options: Options) -> Result<Self> {
        Chunker::new(&[0; 32], options.chunk_size).map_err(|error| Error::Setup(error.to_string()))?;
        let store = Self::assemble(&options, options.environment.random(), None, Role::Gateway)?;
        let parts = &store.parts;
        let pool = store.parts.pool.get();
        if parts.catalog.find().await?.is_some() {
            return Err(Error::Setup("there is a store here already: its catalog exists".into()));
        }
        join_all(pool.backends.iter().map(|backend| check_unused(backend)))
            .await
            .into_iter()
            .collect::<Result<()>>()?;
        if let Err(error) = create(parts, &pool).await {
            join_all(pool.backends.iter().map(|backend| backend.remove_marker())).await;
            return Err(error);
        }
        store.start(true).await?;
        store.parts.journal.sync().await?;
        store.parts.space.restore_ballast(true).await?;
        Ok(store)
    }

    /// Opens a store, first catching up with the journal if the catalog is older. That takes a second, in which a
    /// gateway with another catalog notices and stops. With backends down it opens, and serves once enough are back.
    pub async fn open(options: Options) -> Result<Self> {
        Self::open_as(options, Role::Gateway).await
    }

    /// Like [`Store::open`], for a command beside the gateway. Where that would stop a gateway, as in a copy of its
    /// folder, this fails instead.
    pub async fn join(options: Options) -> Result<Self> {
        Self::open_as(options, Role::Command).await
    }

    /// Opens a store for [`Store::probe`] and [`Store::status`] alone. It writes nothing and stops no other gateway.
    pub async fn inspect(options: Options) -> Result<Self> {
        Self::existing(Options { cache_size: None, ..options }, Role::Command).await
    }

    async fn open_as(options: Options, role: Role) -> Result<Self> {
        let store = Self::existing(options, role).await?;
        store.parts.catalog.migrate().await?;
        outbox::check(&store.parts.journal).await?;
        store.start(false).await?;
        Ok(store)
    }

    async fn existing(mut options: Options, role: Role) -> Result<Self> {
        let absent =
            "there is no catalog: `strew init` creates a new store, and `strew recover` brings back an old one";
        let state = Catalog::new(&options, &options.environment)?.find().await?.ok_or(Error::Setup(absent.into()))?;
        if state.key_check != Keys::new(&options.master_key).check_value() {
            return Err(Error::Setup("this is not the master key of the store that the catalog describes".into()));
        }
        options.chunk_size = state.chunk_size as usize;
        let store = Self::assemble(&options, state.store, open_cache(&options).await?, role)?;
        store.parts.catalog.adopt(&state);
        Ok(store)
    }

    async fn start(&self, alone: bool) -> Result<()> {
        let parts = &self.parts;
        parts.presence.holds.advance(parts.catalog.state().await?.head);
        parts.pool.get().probe().await;
        parts.pool.get().keep_probing();
        match takeover::establish(&parts.journal, alone).await {
            Err(error @ (Error::Unavailable(_) | Error::Busy(_))) => {
                tracing::warn!(%error, "the store cannot serve yet")
            }
            established => established?,
        }
        parts.presence.renew(0).await?;
        parts.env.spawn(write_commits(parts.journal.clone()));
        parts.env.spawn(takeover::keep_claim_fresh(parts.journal.clone()));
        parts.env.spawn(Heartbeat::of(parts).run());
        parts.env.spawn(compare::keep_comparing(parts.upkeep.clone()));
        let _ = tokio::time::timeout(COMPARISON, compare::record_all(&parts.upkeep)).await;
        Ok(())
    }
}

/// A store serves without its cache, so trouble with that is only logged.
async fn open_cache(options: &Options) -> Result<Option<Cache>> {
    let Some(size) = options.cache_size else { return Ok(None) };
    let dir = options.data_dir.join("cache");
    let cache = options.environment.blocking(move || Cache::open(&dir, size)).await?;
    Ok(cache.inspect_err(|error| tracing::warn!(%error, "the cache cannot be opened, and stays off")).unwrap_or(None))
}

async fn check_unused(backend: &Backend) -> Result<()> {
    let failed = |fault| Error::Setup(format!("backend `{}`: {fault}", backend.name()));
    if backend.read_marker().await.map_err(failed)? == Marker::Absent
        && backend.holds_ours().await.map_err(failed)?.is_none()
    {
        return Ok(());
    }
    Err(Error::Setup(format!(
        "backend `{}` is in use by a store already: `strew recover`, with that store's master key, brings it back",
        backend.name()
    )))
}

async fn create(parts: &Parts, pool: &Pool) -> Result<()> {
    let failed = |backend: &Backend, cause| Error::Setup(format!("backend `{}`: {cause}", backend.name()));
    for backend in &pool.backends {
        backend.write_marker(parts.env.random()).await.map_err(|fault| failed(backend, fault.to_string()))?;
    }
    // Of two backends at one place, the first has lost its marker by now.
    for backend in &pool.backends {
        backend.monitor.probe().await;
        backend.monitor.problem().map_or(Ok(()), |cause| Err(failed(backend, cause)))?;
    }
    parts.catalog.prepare().await?;
    let state = parts.blank_state();
    let process = parts.presence.id;
    let chunk_size = parts.chunk_size;
    parts.catalog.adopt(&state);
    let mut session = parts.catalog.rebuild().await?;
    session.with(move |db| state.install(db)).await?;
    let begin = session.step(move |tx| {
        tx.record(Change::Init { store: tx.state.store, chunk_size, created: tx.now })?;
        entry::append(tx, process)
    });
    begin.await?;
    session.commit().await
}
