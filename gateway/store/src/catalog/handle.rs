//! The catalog's connections, and the ways to run queries and transactions on them.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::SeqCst},
    },
    time::Duration,
};

use deadpool::managed::{
    Manager, Metrics, Object, Pool, PoolError, QueueMode, RecycleError, RecycleResult,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Db, State, Tx, db::Mode, evidence, postgres, sqlite};
use crate::{Environment, Error, Options, Result, environment::on_thread, host, name::PackId};

const READERS: usize = 8;
/// With less room than this on its disk, the catalog is about to refuse commits.
const MIN_FREE_BYTES: u64 = 1 << 20;
/// How long a failed write counts against the catalog's health, unless a commit succeeds sooner.
const FAILURE_MEMORY: Duration = Duration::from_secs(10);

/// The catalog's database, with a pool of reading connections and one writing connection.
pub(crate) struct Catalog {
    pub(super) env: Environment,
    pub(super) source: Arc<Source>,
    readers: Pool<Connector>,
    writer: Pool<Connector>,
    /// The [`State::incarnation`] that this process works with; 0 until it is known.
    incarnation: AtomicI64,
    /// When a write last failed in the database; `None` after a durable commit has succeeded.
    write_failed: Mutex<Option<Instant>>,
}

pub(super) enum Source {
    /// `cache` is the bytes of pages that the writer keeps in memory. All readers together keep as
    /// many.
    Sqlite {
        path: PathBuf,
        cache: u64,
        simulated: bool,
    },
    Postgres(Arc<postgres::Server>),
}

/// Opens the connections of one pool.
struct Connector {
    env: Environment,
    source: Arc<Source>,
    writes: bool,
}

impl Manager for Connector {
    /// `None` while another thread has the connection, and once it was closed. The pool replaces
    /// such an entry.
    type Type = Option<Db>;
    type Error = Error;

    async fn create(&self) -> Result<Option<Db>> {
        let db = match &*self.source {
            Source::Postgres(server) => {
                let server = server.clone();
                on_thread(move || tokio::runtime::Handle::current().block_on(server.connect()))
                    .await??
            }
            &Source::Sqlite {
                ref path,
                cache,
                simulated,
            } => {
                let path = path.clone();
                let writes = self.writes;
                let cache = if writes {
                    cache
                } else {
                    cache / READERS as u64
                };
                self.env
                    .blocking(move || sqlite::connect(&path, writes, cache, simulated))
                    .await??
            }
        };
        Ok(Some(db))
    }

    async fn recycle(&self, db: &mut Option<Db>, _: &Metrics) -> RecycleResult<Error> {
        if db.as_ref().is_some_and(Db::is_reusable) {
            Ok(())
        } else {
            Err(RecycleError::message("closed"))
        }
    }
}

/// A connection that is held across awaits. Dropping it rolls back whatever it has not committed.
pub(crate) struct Session {
    env: Environment,
    db: Object<Connector>,
    /// A PostgreSQL connection needs the runtime to keep running while a query waits, so its calls
    /// go to another thread even in a simulation.
    is_remote: bool,
}

impl Catalog {
    /// The catalog that `options` name. It connects when it is first used.
    pub(crate) fn new(options: &Options, env: &Environment) -> Result<Self> {
        Ok(match &options.catalog_url {
            Some(url) => {
                Self::from_source(Source::Postgres(Arc::new(postgres::Server::new(url)?)), env)
            }
            None => Self::in_folder(&options.data_dir, options.memory, env),
        })
    }

    /// The SQLite catalog in `folder`, for a process with a budget of `memory` bytes.
    pub(super) fn in_folder(folder: &Path, memory: u64, env: &Environment) -> Self {
        let cache = (memory / 32).min(16 << 20);
        Self::from_source(
            Source::Sqlite {
                path: folder.join("catalog.db"),
                cache,
                simulated: env.is_simulated(),
            },
            env,
        )
    }

    fn from_source(source: Source, env: &Environment) -> Self {
        let source = Arc::new(source);
        let pool = |size, writes| {
            let connector = Connector {
                env: env.clone(),
                source: source.clone(),
                writes,
            };
            // The connection that was used last has the warmest cache.
            let builder = Pool::builder(connector)
                .max_size(size)
                .queue_mode(QueueMode::Lifo);
            builder
                .build()
                .expect("a pool without timeouts needs no runtime")
        };
        Self {
            env: env.clone(),
            readers: pool(READERS, false),
            writer: pool(1, true),
            source,
            incarnation: AtomicI64::new(0),
            write_failed: Mutex::default(),
        }
    }

    /// The folder of a SQLite catalog; `None` for PostgreSQL.
    pub(crate) fn folder(&self) -> Option<&Path> {
        match &*self.source {
            Source::Sqlite { path, .. } => path.parent(),
            Source::Postgres(_) => None,
        }
    }

    /// Whether a commit can be expected to work.
    pub(crate) async fn is_writable(&self) -> bool {
        let has_failed = self
            .write_failed
            .lock()
            .is_some_and(|time| time.elapsed() < FAILURE_MEMORY);
        let is_full = self
            .folder()
            .and_then(host::free_bytes)
            .is_some_and(|free| free < MIN_FREE_BYTES);
        !has_failed && !is_full && self.state().await.is_ok()
    }

    /// Records that shares are about to be written under this name, so that gc can prove that the
    /// leftovers of a failed write are this catalog's own.
    pub(crate) async fn begin_writing(&self, id: PackId) -> Result<()> {
        self.write(false, move |tx| {
            evidence::note_name(tx.db, id, evidence::OwnName::Begun, tx.now)
        })
        .await
    }

    /// The state, or `None` where there is no catalog. Creates nothing.
    pub(crate) async fn find(&self) -> Result<Option<State>> {
        if matches!(&*self.source, Source::Sqlite { path, .. } if !path.exists()) {
            return Ok(None);
        }
        let load = |db: &mut Db| {
            if !db.has_schema()? {
                return Ok(None);
            }
            State::load(db, false).map(Some)
        };
        self.read(load).await
    }

    /// Ties this process to the incarnation in `state`. If the catalog is rebuilt later,
    /// [`Catalog::state`] and [`Catalog::write`] fail.
    pub(crate) fn adopt(&self, state: &State) {
        self.incarnation.store(state.incarnation, SeqCst);
    }

    pub(crate) async fn state(&self) -> Result<State> {
        let incarnation = self.incarnation.load(SeqCst);
        self.lookup(move |db| State::load(db, false)?.of(incarnation))
            .await
    }

    /// Runs `query` on a reading connection, away from the I/O threads.
    pub(crate) async fn read<T, F>(&self, query: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        self.reading().await?.with(query).await
    }

    /// Like [`Catalog::read`], for a few index lookups. With SQLite they run on the calling thread,
    /// because they take less time than waking another thread.
    pub(crate) async fn lookup<T, F>(&self, query: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        let mut session = self.reading().await?;
        match (&*self.source, &mut *session.db) {
            (Source::Sqlite { .. }, Some(db)) => query(db),
            _ => session.with(query).await,
        }
    }

    /// Runs `work` in one write transaction. Only a `durable` transaction waits for the disk.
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
            let value = result?;
            ended?;
            Ok(value)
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

    /// Closes the idle connections. When SQLite's last connection closes, it checkpoints its log
    /// into the main file.
    pub(crate) async fn disconnect(&self) {
        let idle = [&self.readers, &self.writer].map(|pool| pool.retain(|_, _| false).removed);
        let _ = self.env.blocking(move || drop(idle)).await;
    }

    async fn reading(&self) -> Result<Session> {
        self.session(&self.readers).await
    }

    pub(super) async fn writing(&self) -> Result<Session> {
        self.session(&self.writer).await
    }

    async fn session(&self, pool: &Pool<Connector>) -> Result<Session> {
        let db = pool.get().await.map_err(|error| match error {
            PoolError::Backend(error) => error,
            _ => Error::Closed,
        })?;
        Ok(Session {
            env: self.env.clone(),
            db,
            is_remote: self.folder().is_none(),
        })
    }
}

impl Session {
    /// Runs `work` on the session's connection, away from the I/O threads.
    pub(crate) async fn with<T, F>(&mut self, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut Db) -> Result<T> + Send + 'static,
    {
        let mut db = self.db.take().ok_or(Error::Closed)?;
        let work = move || (work(&mut db), db);
        let (result, db) = if self.is_remote {
            on_thread(work).await?
        } else {
            self.env.blocking(work).await?
        };
        *self.db = Some(db);
        result
    }

    /// Runs `work` as one step of the session's long transaction: loads the state before it, and
    /// saves the state after it.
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
        self.with(|db| db.end(false).and_then(|()| db.begin(Mode::Rebuild)))
            .await
    }

    pub(crate) async fn commit(mut self) -> Result<()> {
        self.with(|db| db.end(true)).await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // The pool checks a connection only when it is next wanted. An open transaction would hold
        // its locks till then.
        self.db.take_if(|db| !db.is_reusable());
    }
}
