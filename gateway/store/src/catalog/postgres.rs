//! The catalog in PostgreSQL. Statements that return nothing are sent together with the next one
//! that does.

use std::{collections::HashMap, future::Future, time::Duration};

use futures::{TryStreamExt, future::try_join_all};
use tokio::{runtime::Handle, time::timeout};
use tokio_postgres::{
    Client, Statement,
    types::{ToSql, Type},
};

use super::{
    db::{Cell, Db, Driver, Mode, Row, Value, dialect},
    tls::Connector,
};
use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The time limit for one round trip, waiting for locks included.
const TIMEOUT: Duration = Duration::from_secs(60);
/// Deferred statements are sent once there are this many.
const MAX_DEFERRED: usize = 1000;

pub(super) struct Server(Connector);

type Args = Vec<Box<dyn ToSql + Send + Sync>>;

struct Postgres {
    runtime: Handle,
    client: Client,
    statements: HashMap<&'static str, Statement>,
    deferred: Vec<(Statement, Args)>,
    in_transaction: bool,
    broken: bool,
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        // The server's detail is left out, because it can quote a row, which holds users' object
        // keys.
        Self::Catalog(
            match (error.as_db_error(), std::error::Error::source(&error)) {
                (Some(error), _) => format!("PostgreSQL says: {}", error.message()),
                (None, Some(cause)) => format!("PostgreSQL: {error}: {cause}"),
                (None, None) => format!("PostgreSQL: {error}"),
            },
        )
    }
}

fn timed_out(_: tokio::time::error::Elapsed) -> Error {
    Error::Catalog("PostgreSQL does not answer".into())
}

impl Server {
    pub(super) fn new(url: &str) -> Result<Self> {
        Connector::new(url).map(Self)
    }

    pub(super) async fn connect(&self) -> Result<Db> {
        let connect = timeout(CONNECT_TIMEOUT, self.0.connect());
        let (client, connection) = connect.await.map_err(timed_out)??;
        tokio::spawn(connection);
        // Every query has an index made for it. Other scans are switched off, because a plan that
        // was made while the tables were small would ignore that index.
        let settings = "SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
                        SET plan_cache_mode = force_generic_plan;
                        SET client_min_messages = warning";
        timeout(TIMEOUT, client.batch_execute(settings))
            .await
            .map_err(timed_out)??;
        let runtime = Handle::current();
        let statements = HashMap::new();
        let deferred = Vec::new();
        Ok(Db(Box::new(Postgres {
            runtime,
            client,
            statements,
            deferred,
            in_transaction: false,
            broken: false,
        })))
    }
}

fn owned(args: &[Value]) -> Args {
    let own = |value: &Value| -> Box<dyn ToSql + Send + Sync> {
        match *value {
            Value::Int(value) => Box::new(value),
            Value::Bytes(value) => Box::new(value.to_vec()),
        }
    };
    args.iter().map(own).collect()
}

fn row(row: tokio_postgres::Row) -> Row {
    let cell = |(index, column): (usize, &tokio_postgres::Column)| match *column.type_() {
        Type::BYTEA => row.try_get(index).map(Cell::Bytes),
        Type::INT4 => row.try_get(index).map(|value: i32| Cell::Int(value.into())),
        _ => row.try_get(index).map(Cell::Int),
    };
    Row(row
        .columns()
        .iter()
        .enumerate()
        .map(|column| cell(column).unwrap_or(Cell::Null))
        .collect())
}

impl Postgres {
    fn wait<T>(
        &mut self,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        let result = self.runtime.block_on(with_timeout(work(&self.client)));
        self.broken |= result.is_err();
        result
    }

    fn statement(&mut self, sql: &'static str, args: &[Value]) -> Result<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let types: Vec<_> = args
            .iter()
            .map(|arg| {
                if let Value::Int(_) = arg {
                    Type::INT8
                } else {
                    Type::BYTEA
                }
            })
            .collect();
        let statement =
            self.wait(async |client| client.prepare_typed(&dialect(sql, "/*?"), &types).await)?;
        Ok(self.statements.entry(sql).or_insert(statement).clone())
    }

    /// Sends all that was deferred, in order and without waiting in between, and returns the rows
    /// of each.
    fn send(&mut self) -> Result<Vec<Vec<Row>>> {
        let deferred = std::mem::take(&mut self.deferred);
        self.wait(async |client| {
            let query = async |(statement, args): &(Statement, Args)| {
                let args = args.iter().map(|arg| &**arg as &dyn ToSql);
                client
                    .query_raw(statement, args)
                    .await?
                    .map_ok(row)
                    .try_collect()
                    .await
            };
            // A request goes out when its future is first polled. That happens in order, unless
            // tokio's budget for a task runs out midway.
            tokio::task::coop::unconstrained(try_join_all(deferred.iter().map(query))).await
        })
    }
}

async fn with_timeout<T>(
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T> {
    Ok(timeout(TIMEOUT, work).await.map_err(timed_out)??)
}

impl Driver for Postgres {
    fn query(&mut self, sql: &'static str, sets: &[&[Value]]) -> Result<Vec<Vec<Row>>> {
        let Some(first) = sets.first() else {
            return Ok(Vec::new());
        };
        let statement = self.statement(sql, first)?;
        let earlier = self.deferred.len();
        self.deferred
            .extend(sets.iter().map(|args| (statement.clone(), owned(args))));
        Ok(self.send()?.split_off(earlier))
    }

    fn scan(&mut self, sql: &'static str, each: &mut dyn FnMut(&Row) -> Result<()>) -> Result<()> {
        self.send()?;
        let statement = self.statement(sql, &[])?;
        let rows = self.wait(async |client| client.query_raw(&statement, [0i64; 0]).await)?;
        let mut pages = std::pin::pin!(
            rows.map_ok(row)
                .try_ready_chunks(256)
                .map_err(|error| error.1)
        );
        while let Some(page) = self.wait(async |_| pages.try_next().await)? {
            page.iter().try_for_each(&mut *each)?;
        }
        Ok(())
    }

    fn run(&mut self, sql: &'static str, args: &[Value]) -> Result<()> {
        let statement = self.statement(sql, args)?;
        self.deferred.push((statement, owned(args)));
        if self.deferred.len() >= MAX_DEFERRED {
            self.send().map(drop)
        } else {
            Ok(())
        }
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.send()?;
        self.wait(async |client| client.batch_execute(&dialect(sql, "/*?")).await)
    }

    fn begin(&mut self, mode: Mode) -> Result<()> {
        self.in_transaction = true;
        self.script(match mode {
            // The server ends the transaction of a gateway that stalls while it holds the lock on
            // `state`.
            Mode::Write { durable: true } => {
                "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '5s'"
            }
            Mode::Write { durable: false } => {
                "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL \
                 synchronous_commit = off"
            }
            Mode::Rebuild => "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10min'",
            Mode::Snapshot => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
        })
    }

    fn end(&mut self, commit: bool) -> Result<()> {
        if self.broken {
            return Err(Error::Catalog("the connection to PostgreSQL broke".into()));
        }
        if !commit {
            self.deferred.clear();
        }
        self.script(if commit { "COMMIT" } else { "ROLLBACK" })?;
        self.in_transaction = false;
        Ok(())
    }

    fn is_reusable(&self) -> bool {
        !self.broken && !self.in_transaction && !self.client.is_closed()
    }
}
