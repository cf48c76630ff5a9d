//! The SQLite driver, and the handling of the catalog's file.

use std::{
    collections::HashMap,
    fs,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use rusqlite::{CachedStatement, Connection, ErrorCode, OpenFlags, types::ValueRef};

use super::{
    Db,
    db::{Cell, Driver, Mode, Row, Value, dialect},
};
use crate::{Error, Millis, Result};

struct Sqlite {
    connection: Connection,
    /// Statements in SQLite's dialect, by the address and length of their static source text.
    translated: HashMap<(usize, usize), String>,
    /// Whether `PRAGMA synchronous` is now set to wait for the disk.
    durable: bool,
    simulated: bool,
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                Self::Catalog(format!("{error}; `strew recover` rebuilds it"))
            }
            _ => Self::Catalog(error.to_string()),
        }
    }
}

/// Makes sure that a sound database file is at `path`; a new one is readable by its owner only. A
/// damaged file is moved out of the way first, and its new path is returned.
pub(super) fn prepare(path: &Path, now: Millis) -> Result<Option<PathBuf>> {
    let failed = |error| Error::Setup(format!("{} cannot be created: {error}", path.display()));
    let check = || {
        Connection::open(path)?
            .query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))
    };
    let damaged = path.exists()
        && match check() {
            Ok(verdict) => verdict != "ok",
            Err(error) => {
                matches!(
                    error.sqlite_error_code(),
                    Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
                )
            }
        };
    if path.exists() && !damaged {
        return Ok(None);
    }
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path.parent().unwrap_or(path))
        .map_err(failed)?;
    let kept = unused_name(path, "damaged", now);
    // Move the write-ahead log too: it holds the newest commits, and would be misread as the new
    // file's log.
    for suffix in ["-wal", "-shm", ""] {
        let from = with_suffix(path, suffix);
        if from.exists() {
            fs::rename(from, with_suffix(&kept, suffix)).map_err(failed)?;
        }
    }
    create_private(path).map_err(failed)?;
    Ok(damaged.then_some(kept))
}

/// Copies the catalog to a new file in the same folder, and returns the copy's path.
pub(super) fn keep_copy(path: &Path, now: Millis) -> Result<PathBuf> {
    let copy = unused_name(path, "replaced", now);
    let failed = |error: String| {
        Error::Setup(format!(
            "the catalog cannot be copied to {}: {error}",
            copy.display()
        ))
    };
    create_private(&copy).map_err(|error| failed(error.to_string()))?;
    let copied =
        Connection::open(path).and_then(|from| from.backup(rusqlite::MAIN_DB, &copy, None));
    if let Err(error) = copied {
        let _ = fs::remove_file(&copy);
        return Err(failed(error.to_string()));
    }
    Ok(copy)
}

fn create_private(path: &Path) -> std::io::Result<()> {
    fs::File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .map(drop)
}

/// A name that no file has yet, such as `catalog.db.replaced-1800000000`.
fn unused_name(path: &Path, why: &str, now: Millis) -> PathBuf {
    let mut second = now / 1000;
    loop {
        let name = with_suffix(path, &format!(".{why}-{second}"));
        if !name.exists() {
            return name;
        }
        second += 1;
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Opens a connection. Unless it `writes`, it is read-only. `cache` is the bytes of its page
/// cache.
pub(super) fn connect(path: &Path, writes: bool, cache: u64, simulated: bool) -> Result<Db> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    // Poll for the lock, for up to 30 seconds. SQLite's own handler backs off to 100 ms, so a
    // command beside a busy gateway would seldom get its turn. A simulation does not wait: all its
    // processes share one thread, so the lock could not be released meanwhile.
    let wait = |tries| {
        std::thread::sleep(Duration::from_micros(500));
        tries < 60_000
    };
    connection.busy_handler((!simulated).then_some(wait))?;
    connection.set_prepared_statement_cache_capacity(128);
    connection.execute_batch(&format!("PRAGMA cache_size = -{}", cache / 1024))?;
    connection.execute_batch(if writes {
        "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 4096;
         PRAGMA journal_size_limit = 33554432; PRAGMA temp_store = MEMORY;"
    } else {
        "PRAGMA query_only = ON"
    })?;
    connection.execute_batch(if simulated {
        "PRAGMA synchronous = OFF"
    } else {
        "PRAGMA synchronous = FULL"
    })?;
    Ok(Db(Box::new(Sqlite {
        connection,
        translated: HashMap::new(),
        durable: true,
        simulated,
    })))
}

impl Sqlite {
    fn statement(&mut self, sql: &'static str) -> Result<CachedStatement<'_>> {
        let translated = self.translated.entry((sql.as_ptr() as usize, sql.len()));
        Ok(self
            .connection
            .prepare_cached(translated.or_insert_with(|| dialect(sql, "/*!").replace('$', "?")))?)
    }

    fn query_each(&mut self, sql: &'static str, sets: &[&[Value]]) -> Result<Vec<Vec<Row>>> {
        let mut statement = self.statement(sql)?;
        let query = |args: &&[Value]| {
            bind(&mut statement, args)?;
            let mut rows = statement.raw_query();
            let mut found = Vec::new();
            while let Some(row) = rows.next()? {
                found.push(to_owned_row(row));
            }
            Ok(found)
        };
        sets.iter().map(query).collect()
    }
}

fn to_owned_row(row: &rusqlite::Row) -> Row {
    let cell = |column: usize| match row.get_ref(column) {
        Ok(ValueRef::Integer(value)) => Cell::Int(value),
        Ok(ValueRef::Blob(value)) => Cell::Bytes(value.to_vec()),
        _ => Cell::Null,
    };
    Row((0..row.as_ref().column_count()).map(cell).collect())
}

fn bind(statement: &mut CachedStatement, args: &[Value]) -> rusqlite::Result<()> {
    args.iter()
        .enumerate()
        .try_for_each(|(index, value)| match value {
            Value::Int(value) => statement.raw_bind_parameter(index + 1, value),
            Value::Bytes(value) => statement.raw_bind_parameter(index + 1, value),
        })
}

impl Driver for Sqlite {
    fn query(&mut self, sql: &'static str, sets: &[&[Value]]) -> Result<Vec<Vec<Row>>> {
        if sets.len() < 3 || !self.connection.is_autocommit() {
            return self.query_each(sql, sets);
        }
        // One transaction locks the file once for all the queries.
        self.run("BEGIN", &[])?;
        let rows = self.query_each(sql, sets);
        self.end(true).and(rows)
    }

    fn scan(&mut self, sql: &'static str, each: &mut dyn FnMut(&Row) -> Result<()>) -> Result<()> {
        let mut statement = self.statement(sql)?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            each(&to_owned_row(row))?;
        }
        Ok(())
    }

    fn run(&mut self, sql: &'static str, args: &[Value]) -> Result<()> {
        let mut statement = self.statement(sql)?;
        bind(&mut statement, args)?;
        Ok(statement.raw_execute().map(drop)?)
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(self.connection.execute_batch(&dialect(sql, "/*!"))?)
    }

    fn begin(&mut self, mode: Mode) -> Result<()> {
        let durable = match mode {
            Mode::Snapshot => return self.run("BEGIN", &[]),
            Mode::Rebuild => true,
            Mode::Write { durable } => durable,
        };
        if durable != self.durable && !self.simulated {
            self.script(if durable {
                "PRAGMA synchronous = FULL"
            } else {
                "PRAGMA synchronous = NORMAL"
            })?;
            self.durable = durable;
        }
        self.run("BEGIN IMMEDIATE", &[])
    }

    fn end(&mut self, commit: bool) -> Result<()> {
        self.run(if commit { "COMMIT" } else { "ROLLBACK" }, &[])
    }

    fn is_reusable(&self) -> bool {
        self.connection.is_autocommit()
    }
}
