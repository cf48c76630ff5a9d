use std::{
    fs,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use super::*;
use crate::catalog::{
    audit,
    db::{Driver, Row, Value},
    sqlite,
};

/// Copies the catalog's files before each call, as a kill at that moment would leave them.
struct Copying {
    inner: Box<dyn Driver>,
    folder: PathBuf,
    copies: std::sync::mpsc::Sender<TempDir>,
}

impl Copying {
    fn copy(&mut self) -> &mut dyn Driver {
        self.copies.send(copy_of(&self.folder)).unwrap();
        &mut *self.inner
    }
}

impl Driver for Copying {
    fn query(&mut self, sql: &'static str, sets: &[&[Value]]) -> Result<Vec<Vec<Row>>> {
        self.copy().query(sql, sets)
    }

    fn scan(&mut self, sql: &'static str, each: &mut dyn FnMut(&Row) -> Result<()>) -> Result<()> {
        self.copy().scan(sql, each)
    }

    fn run(&mut self, sql: &'static str, args: &[Value]) -> Result<()> {
        self.copy().run(sql, args)
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.copy().script(sql)
    }

    fn begin(&mut self, mode: Mode) -> Result<()> {
        self.copy().begin(mode)
    }

    fn end(&mut self, commit: bool) -> Result<()> {
        self.copy().end(commit)
    }

    fn is_reusable(&self) -> bool {
        self.inner.is_reusable()
    }
}

fn copy_of(folder: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for name in ["catalog.db", "catalog.db-wal"]
        .into_iter()
        .filter(|name| folder.join(name).exists())
    {
        fs::copy(folder.join(name), copy.path().join(name)).unwrap();
    }
    copy
}

fn format_1() -> TempDir {
    copy_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures/format-1/strew-data"))
}

/// Connects with a cache so small that a transaction writes to the log before it commits.
fn connect(folder: &TempDir) -> Db {
    sqlite::connect(&folder.path().join("catalog.db"), true, 1024, true).unwrap()
}

fn table_names(db: &mut Db) -> Vec<String> {
    let rows = db.rows(
        "SELECT CAST(name AS BLOB) FROM sqlite_master WHERE type = 'table' ORDER BY name",
        &[],
    );
    rows.unwrap()
        .iter()
        .map(|row| row.text(0).unwrap())
        .collect()
}

fn schema(db: &mut Db) -> Vec<String> {
    let rows = db.rows(
        "SELECT CAST(sql AS BLOB) FROM sqlite_master WHERE sql IS NOT NULL ORDER BY name",
        &[],
    );
    rows.unwrap()
        .iter()
        .map(|row| row.text(0).unwrap())
        .collect()
}

#[test]
fn a_kill_at_any_statement_leaves_format_1_whole() {
    let folder = format_1();
    let mut db = connect(&folder);
    let old_schema = schema(&mut db);
    let (copies, killed) = std::sync::mpsc::channel();
    migrate(&mut Db(Box::new(Copying {
        inner: db.0,
        folder: folder.path().into(),
        copies,
    })))
    .unwrap();
    let migrated = audit::audit(&mut connect(&folder)).unwrap();

    let killed: Vec<_> = killed.into_iter().collect();
    assert!(killed.len() > 10);
    for copy in killed {
        let db = &mut connect(&copy);
        assert_eq!(State::format(db, false), Ok(1));
        assert_eq!(schema(db), old_schema);
        migrate(db).unwrap();
        assert_eq!(audit::audit(db).unwrap().state(), migrated.state());
    }
}

#[test]
fn a_migrated_catalog_has_the_schema_of_a_new_one() {
    let folder = format_1();
    let db = &mut connect(&folder);
    migrate(db).unwrap();
    let migrated = schema(db);
    let mut listed = tables(db).unwrap();
    listed.sort_unstable();
    assert_eq!(listed, table_names(db));
    State::default().install(db).unwrap();
    assert_eq!(schema(db), migrated);
}

#[test]
fn a_later_format_is_refused_and_left_alone() {
    let folder = format_1();
    let db = &mut connect(&folder);
    db.run("UPDATE state SET format = $1", args![FORMAT + 1])
        .unwrap();
    assert!(
        migrate(db)
            .unwrap_err()
            .to_string()
            .contains("needs a newer Strew")
    );
    assert_eq!(State::format(db, false), Ok(FORMAT + 1));
}
