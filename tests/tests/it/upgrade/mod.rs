//! The step from format 1 to format 2. The ignored tests run the release that wrote format 1, here
//! called the old binary: `scripts/released` builds it and runs them.

mod carry_over;
mod migration;
mod refusal;

use std::{
    collections::BTreeSet,
    env,
    path::{Path, PathBuf},
};

use rusqlite::{Connection, types::Value};
use strew_tests::{Postgres, Setup, Strew, files};

fn old_binary() -> PathBuf {
    env::var_os("STREW_TEST_FORMAT_1_BINARY")
        .expect("run this test with `scripts/released`")
        .into()
}

/// A setup in which only commands collect garbage.
fn without_background_gc() -> Setup {
    Strew::builder().set("upkeep.gc_period", "0s")
}

/// A new store, served by the old binary.
async fn start_old(setup: Setup) -> Strew {
    let mut strew = setup.write();
    strew.install(old_binary());
    strew.run(&["init"]).await.ok();
    strew.serve().await;
    strew
}

/// Stops the old binary, and serves with the one under test.
async fn upgrade(strew: &mut Strew) {
    strew.stop().await;
    strew.install(strew_tests::binary());
    strew.serve().await;
}

/// The shares in a folder such as `packs`, at all backends.
fn shares(strew: &Strew, folder: &str) -> BTreeSet<PathBuf> {
    files(strew.path("backends"))
        .into_iter()
        .filter(|file| file.iter().any(|step| step == folder))
        .collect()
}

/// Runs gc, and asserts that a snapshot has replaced the journal.
async fn trim_journal(strew: &Strew) {
    let entries = shares(strew, "journal");
    let said = strew.run(&["gc"]).await.ok();
    assert!(
        !shares(strew, "snapshots").is_empty(),
        "gc wrote no snapshot: {said}"
    );
    let left = shares(strew, "journal").intersection(&entries).count();
    assert!(
        left == 0,
        "gc left {left} of the journal's {} shares: {said}",
        entries.len()
    );
}

fn catalog_file(strew: &Strew) -> PathBuf {
    strew.data_dir().join("catalog.db")
}

fn sqlite_rows(catalog: &Connection, sql: &str) -> Vec<Vec<Value>> {
    let mut statement = catalog.prepare(sql).unwrap();
    let columns = statement.column_count();
    let rows = statement.query_map([], |row| {
        (0..columns).map(|column| row.get(column)).collect()
    });
    rows.unwrap().map(Result::unwrap).collect()
}

fn sqlite_tables(catalog: &Connection) -> Vec<String> {
    let mut names = catalog
        .prepare("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY name")
        .unwrap();
    names
        .query_map([], |row| row.get(0))
        .unwrap()
        .map(Result::unwrap)
        .collect()
}

/// The schema and all rows.
fn dump_sqlite(file: &Path) -> Vec<Vec<Value>> {
    let catalog = Connection::open(file).unwrap();
    let mut rows = sqlite_rows(
        &catalog,
        "SELECT name, sql FROM sqlite_master ORDER BY name",
    );
    for table in sqlite_tables(&catalog) {
        rows.extend(sqlite_rows(&catalog, &format!("SELECT * FROM {table}")));
    }
    rows
}

/// All tables with their columns and rows.
async fn dump_postgres(postgres: &Postgres) -> String {
    let sql = "SELECT tablename, query_to_xml(format('SELECT * FROM %I t ORDER BY t', tablename), \
               true, false, ''),
                      (SELECT count(*) FROM information_schema.columns WHERE table_name = \
               tablename)
               FROM pg_tables WHERE schemaname = 'public' ORDER BY tablename";
    postgres.query(sql).await
}
