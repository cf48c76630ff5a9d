//! The catalog's connections, and the ways to run queries and transactions on them.

use std::{
    path::{Path, PathBuf},
    sync::atomic::{AtomicI64, Ordering::SeqCst},
};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};

use std::{sync::Arc, time::Duration};

use super::{Db, State, Tx, db::Mode, evidence, postgres, sqlite};
use crate::{Environment, Error, Options, Result, environment::on_thread, host, name::PackId};

const READERS: usize = 8;
/// With less room than this on its disk, the catalog is about to refuse commits.
const LEAST_ROOM: u64 = 1 << 20;
/// How long a failed write counts against the catalog's health, unless a commit succeeds sooner.
const FAILURE_MEMORY: Duration = Duration::from_secs(10);

pub(crate) struct Catalog {
    pub(super) env: Environment,
    pub(super) source: Arc<Source>,
    readers: Arc<Connections>,
    writer: Arc<Connections>,
    /// The [`State::incarnation`] that this process works with; 0 until it is known.
    incarnation: AtomicI64,
    write_failed: Mutex<Option<Instant>>,
}

pub(super) enum Source {
    /// `cache` is the bytes of pages that the writer keeps in memory.
    Sqlite {
        path: PathBuf,
        cache: u64,
        simulated: bool,
    },
    Postgres(Arc<postgres::Server>),
}

struct Connections {
    turns: Arc<Semaphore>,
    idle: Mutex<Vec<Db>>,
}

/// A connection that is held across awaits. Dropping it rolls back whatever it has not committed.
pub(crate) struct Session {
    env: Environment,
    db: Option<Db>,
    /// A server's connection needs the runtime to go on while a query waits.
    is_remote: bool,
    home: Arc<Connections>,
    _turn: OwnedSemaphorePermit,
}

impl Catalog {
    /// Connects when first used.
    pub(crate) fn new(options: &Options, env: &Environment) -> Result<Self> {
        Ok(match &options.catalog_url {
            Some(url) => Self::from_source(Source::Postgres(Arc::new(postgres::Server::new(url)?)), env),
            None => Self::in_folder(&options.data_dir, options.memory, env),
        })
    }

    /// For a process with a budget of `memory` bytes.
    pub(super) fn in_folder(folder: &Path, memory: u64, env: &Environment) -> Self {
        let cache = (memory / 16).min(16 << 20);
        Self::from_source(Source::Sqlite { path: folder.join("catalog.db"), cache, simulated: env.is_simulated() }, env)
    }

    fn from_source(source: Source, env: &Environment) -> Self {
        let connections =
            |count| Arc::new(Connections { turns: Arc::new(Semaphore::new(count)), idle: Mutex::default() });
        Self {
            env: env.clone(),
            source: Arc::new(source),
            readers: connections(READERS),
            writer: connections(1),
            incarnation: AtomicI64::new(0),
            write_failed: Mutex::default(),
        }
    }

    /// The folder of a catalog that is a file.
    pub(crate) fn folder(&self) -> Option<&Path> {
        match &*self.source {
            Source::Sqlite { path, .. } => path.parent(),
            Source::Postgres(_) => None,
        }
    }

    /// Whether a commit can be expected to work.
    pub(crate) async fn is_writable(&self) -> bool {
        let has_failed = self.write_failed.lock().is_some_and(|time| time.elapsed() < FAILURE_MEMORY);
        let is_full = self.folder().and_then(host::free_bytes).is_some_and(|free| free < LEAST_ROOM);
        !has_failed && !is_full && self.state().await.is_ok()
    }

    /// Notes that shares are about to be written under this name, so that what a failure leaves is known as ours.
    pub(crate) async fn begin_writing(&self, id: PackId) -> Result<()> {
        self.write(false, move |tx| evidence::note_name(tx.db, id, evidence::OwnName::Begun, tx.now)).await
    }

    /// The state, or `None` where there is no catalog. Creates nothing.
    pub(crate) async fn find(&self) -> Result<Option<State>> {
        if matches!(&*self.source, Source::Sqlite { path, .. } if !path.exists()) {
            return Ok(None);
        }
        self.read(|db| db.has_schema()?.then(|| State::load(db, false)).transpose()).await
    }

    /// From here on, a catalog that was rebuilt under this process is refused.
    pub(crate) fn adopt(&self, state: &State) {
        self.incarnation.store(state.incarnation, SeqCst);
    }

    pub(crate) async fn state(&self) -> Result<State> {
        let incarnation = self.incarnation.load(SeqCst);
        self.lookup(move |db| State::load(db, false)?.of(incarnation)).await
    }

    pub(crate) async fn read<T, F>(&self, query: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        self.reading().await?.with(query).await
    }

    /// Like [`Catalog::read`], for a few index lookups. SQLite answers those faster than a thread wakes up.
    pub(crate) async fn lookup<T, F>(&self, query: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        let mut session = self.reading().await?;
        match (&*self.source, &mut session.db) {
            (Source::Sqlite { .. }, Some(db)) => query(db),
            _ => session.with(query).await,
        }
    }

    /// Runs one transaction. Only a `durable` one waits for the disk.
    pub(crate) async fn write<T, F>(&self, durable: bool, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    {
        let env = self.env.clone();
        let incarnation = self.incarnation.load(SeqCst);
        let transaction = move |db: &mut Db| {
            db.begin(Mode::Write { durable })?;
            let result = Tx::run(db, &env, incarnation, work);
            let ended = db.end(result.is_ok());
            result.and_then(|value| ended.map(|()| value))
        };
        let result = self.writing().await?.with(transaction).await;
        match &result {
            Err(Error::Catalog(_)) => *self.write_failed.lock() = Some(Instant::now()),
            Ok(_) if durable => *self.write_failed.lock() = None,
            _ => {}
        }
        result
    }

    /// Changes something in the state that the journal does not record.
    pub(crate) async fn set(&self, change: impl FnOnce(&mut State) + Send + 'static) -> Result<()> {
        self.write(false, |tx| {
            change(&mut tx.state);
            Ok(())
        })
        .await
    }

    /// A session in one long transaction that sees the catalog as it is now.
    pub(crate) async fn snapshot(&self) -> Result<Session> {
        let mut session = self.reading().await?;
        session.with(|db| db.begin(Mode::Snapshot)).await?;
        Ok(session)
    }

    /// A session in one long transaction that keeps other writers out.
    pub(crate) async fn rebuild(&self) -> Result<Session> {
        let mut session = self.writing().await?;
        session.with(|db| db.begin(Mode::Rebuild)).await?;
        Ok(session)
    }

    /// Closes idle connections. The last one to close folds SQLite's log into the main file.
    pub(crate) async fn disconnect(&self) {
        let idle = [&self.readers, &self.writer].map(|connections| std::mem::take(&mut *connections.idle.lock()));
        let _ = self.env.blocking(move || drop(idle)).await;
    }

    async fn reading(&self) -> Result<Session> {
        self.session(&self.readers, false).await
    }

    pub(super) async fn writing(&self) -> Result<Session> {
        self.session(&self.writer, true).await
    }

    async fn session(&self, home: &Arc<Connections>, writes: bool) -> Result<Session> {
        let _turn = home.turns.clone().acquire_owned().await.map_err(|_| Error::Closed)?;
        let idle = std::iter::from_fn(|| home.idle.lock().pop()).find(Db::is_reusable);
        let db = match (idle, &*self.source) {
            (Some(db), _) => db,
            (None, Source::Postgres(server)) => {
                let server = server.clone();
                on_thread(move || tokio::runtime::Handle::current().block_on(server.connect())).await??
            }
            (None, &Source::Sqlite { ref path, cache, simulated }) => {
                let path = path.clone();
                self.env.blocking(move || sqlite::connect(&path, writes.then_some(cache), simulated)).await??
            }
        };
        Ok(Session {
            env: self.env.clone(),
            db: Some(db),
            is_remote: self.folder().is_none(),
            home: home.clone(),
            _turn,
        })
    }
}

impl Session {
    pub(crate) async fn with<T, F>(&mut self, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        let mut db = self.db.take().ok_or(Error::Closed)?;
        let work = move || (work(&mut db), db);
        let (result, db) = if self.is_remote { on_thread(work).await? } else { self.env.blocking(work).await? };
        self.db = Some(db);
        result
    }

    /// One step of the session's transaction.
    pub(crate) async fn step<T, F>(&mut self, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    {
        let env = self.env.clone();
        self.with(move |db| Tx::run(db, &env, 0, work)).await
    }

    /// Undoes all that a session from [`Catalog::rebuild`] has done, and begins again.
    pub(crate) async fn restart(&mut self) -> Result<()> {
        self.with(|db| db.end(false).and_then(|()| db.begin(Mode::Rebuild))).await
    }

    pub(crate) async fn commit(mut self) -> Result<()> {
        self.with(|db| db.end(true)).await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.home.idle.lock().extend(self.db.take().filter(Db::is_reusable));
    }
}
