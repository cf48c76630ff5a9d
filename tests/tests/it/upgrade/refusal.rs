//! The old binary stops before it writes or deletes, wherever it meets format 2.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::symlink,
    path::PathBuf,
    time::Duration,
};

use bytes::Bytes;
use strew_tests::{
    Bucket, KIB, Load, Postgres, Process, Setup, Strew, contents, copy_folder, eventually, files,
    random,
};
use tokio::time::sleep;

use super::{
    catalog_file, dump_postgres, old_binary, start_old, trim_journal, upgrade,
    without_background_gc,
};

const WITH_A_CATALOG: &[&str] = &["serve", "gc", "repair", "rebalance", "scrub"];
const WITHOUT_A_CATALOG: &[&str] = &["recover", "recover --accept-gap", "init"];

/// How long an old gateway that keeps running gets to do harm. It probes the backends and starts
/// upkeep every second.
const OPPORTUNITY: Duration = Duration::from_secs(3);

fn bucket(strew: &Strew) -> Bucket {
    Bucket {
        s3: strew.s3(),
        name: "kept".into(),
    }
}

fn content(seed: u64) -> Bytes {
    random(seed, 50 * KIB)
}

/// Stores an object, and leaves garbage for a gc to find.
async fn fill(strew: &Strew) {
    let bucket = strew.bucket("kept").await;
    bucket.put("first", &content(1)).await;
    bucket.put("garbage", &content(2)).await;
    bucket.delete("garbage").await;
}

async fn filled_by_old(setup: Setup) -> Strew {
    let strew = start_old(setup).await;
    fill(&strew).await;
    strew
}

/// Stores what an earlier catalog takes for garbage: content that was deleted then, and a pack that
/// it does not know.
async fn write_more(strew: &Strew) {
    bucket(strew).put("revived", &content(2)).await;
    bucket(strew).put("later", &content(3)).await;
}

async fn expect_serving(strew: &Strew) {
    let bucket = bucket(strew);
    bucket.expect("first", &content(1)).await;
    bucket.put("probe", b"acknowledged").await;
    bucket.expect("probe", b"acknowledged").await;
}

async fn expect_later_writes(strew: &Strew) {
    bucket(strew).expect("revived", &content(2)).await;
    bucket(strew).expect("later", &content(3)).await;
}

/// Another host with the old binary, whose gateway collects garbage as often as it can.
fn old_host(strew: &Strew) -> Strew {
    let mut host = strew.other_host();
    host.install(old_binary());
    host.configure(|setup| setup.set("upkeep.gc_period", "1s"));
    host
}

/// Stops the old gateway, and copies its catalog to an [`old_host`].
async fn stop_and_copy(strew: &mut Strew) -> Strew {
    strew.stop().await;
    let copy = old_host(strew);
    copy_folder(strew.data_dir(), copy.data_dir());
    strew.install(strew_tests::binary());
    copy
}

/// Waits for the only files that an idle gateway writes, so that any later change is the old
/// binary's.
async fn wait_for_ballast(strew: &Strew) {
    let is_complete = |backend: usize| {
        let pieces = files(strew.backend(backend).join("ballast"));
        let is_half_written =
            |piece: &PathBuf| piece.file_name().unwrap().to_string_lossy().contains('#');
        pieces.len() >= 4 && !pieces.iter().any(is_half_written)
    };
    eventually("every backend has its ballast", async || {
        (0..3).all(is_complete)
    })
    .await;
}

/// Every file at the backends, at one moment.
struct Backends {
    root: PathBuf,
    files: BTreeMap<PathBuf, Vec<u8>>,
}

impl Backends {
    fn of(strew: &Strew) -> Self {
        let root = strew.path("backends");
        Self {
            files: contents(&root),
            root,
        }
    }

    /// What has happened since, in lines such as `added b0/claims`.
    fn changes(&self) -> BTreeSet<String> {
        let now = contents(&self.root);
        let change = |file: &PathBuf| {
            let verb = match (self.files.get(file), now.get(file)) {
                (None, _) => "added",
                (_, None) => "deleted",
                (before, after) if before != after => "rewrote",
                _ => return None,
            };
            let place: PathBuf = file
                .strip_prefix(&self.root)
                .unwrap()
                .iter()
                .take(2)
                .collect();
            Some(format!("{verb} {}", place.display()))
        };
        self.files
            .keys()
            .chain(now.keys())
            .filter_map(change)
            .collect()
    }
}

async fn accepts_a_write(old: &Strew) -> bool {
    let put = bucket(old)
        .try_put("from the old binary", &content(4))
        .await;
    let delete = old
        .s3()
        .delete_object()
        .bucket("kept")
        .key("first")
        .send()
        .await;
    put.is_ok() || delete.is_ok()
}

/// Whether `strew serve` exits with an error, or else answers no client.
async fn never_serves(old: &Strew) -> bool {
    let log = old.path("old.log");
    fs::write(&log, "").unwrap();
    let mut gateway = Process::spawn(old.command(&["serve"]), &log);
    eventually("the old gateway listens or exits", async || {
        gateway.exited().is_some()
            || fs::read_to_string(&log)
                .unwrap()
                .contains("Strew is serving")
    })
    .await;
    if let Some(status) = gateway.exited() {
        return status.code() == Some(1);
    }
    sleep(OPPORTUNITY).await;
    !accepts_a_write(old).await && bucket(old).try_get("first").await.is_err()
}

/// Asserts that each command fails on the host `old`, and leaves every file at the backends as it
/// was.
async fn expect_refusal(old: &Strew, commands: &[&str]) {
    let mut faults = Vec::new();
    for &command in commands {
        let before = Backends::of(old);
        if command == "serve" {
            if !never_serves(old).await {
                faults.push("`serve` served".to_owned());
            }
        } else {
            let output = old.run(&command.split(' ').collect::<Vec<_>>()).await;
            // A status of 2 would be a mistake in the command line.
            if output.code != Some(1) {
                faults.push(format!(
                    "`{command}` ended with {:?}: {}{}",
                    output.code, output.stdout, output.stderr
                ));
            }
        }
        let changes = before.changes();
        if !changes.is_empty() {
            faults.push(format!("`{command}` changed the backends: {changes:?}"));
        }
    }
    assert!(
        faults.is_empty(),
        "the old binary did not stop:\n{}",
        faults.join("\n")
    );
}

/// Stops the gateway, tries the old binary in its folder, and starts it again.
async fn expect_no_downgrade(strew: &mut Strew) {
    strew.stop().await;
    let catalog = fs::read(catalog_file(strew)).unwrap();
    strew.install(old_binary());
    expect_refusal(strew, &[WITH_A_CATALOG, WITHOUT_A_CATALOG].concat()).await;
    strew.run(&["serve"]).await.fails("needs a newer Strew");
    assert!(
        fs::read(catalog_file(strew)).unwrap() == catalog,
        "the catalog has changed"
    );
    let log = fs::read(strew.data_dir().join("catalog.db-wal")).unwrap_or_default();
    assert!(
        log.is_empty(),
        "the catalog's write-ahead log holds changes"
    );

    strew.install(strew_tests::binary());
    strew.serve().await;
    expect_serving(strew).await;
}

/// A marker of format 2 is longer than the 117 bytes of format 1.
fn has_new_marker(strew: &Strew, backend: usize) -> bool {
    fs::read(strew.backend(backend).join("strew-marker")).is_ok_and(|marker| marker.len() > 117)
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_downgrade_in_the_same_folder() {
    let mut strew = filled_by_old(without_background_gc()).await;
    upgrade(&mut strew).await;
    wait_for_ballast(&strew).await;
    expect_no_downgrade(&mut strew).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_second_gateway_that_starts_on_a_migrated_postgresql() {
    let postgres = Postgres::start().await;
    let mut strew = filled_by_old(without_background_gc().set("catalog.url", postgres.url())).await;
    upgrade(&mut strew).await;
    wait_for_ballast(&strew).await;
    let old = old_host(&strew);
    let commands = [WITH_A_CATALOG, WITHOUT_A_CATALOG].concat();
    expect_refusal(&old, &commands).await;
    expect_serving(&strew).await;

    // A running gateway keeps its own rows fresh, so the catalog can be compared only without one.
    strew.stop().await;
    let catalog = dump_postgres(&postgres).await;
    expect_refusal(&old, &commands).await;
    assert!(
        dump_postgres(&postgres).await == catalog,
        "the catalog has changed"
    );
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_second_gateway_that_is_running_while_postgresql_is_migrated() {
    let postgres = Postgres::start().await;
    let mut old = filled_by_old(
        Strew::builder()
            .set("catalog.url", postgres.url())
            .set("upkeep.gc_period", "1s"),
    )
    .await;
    let load = Load::start(&[&bucket(&old)]);
    load.advance(5).await;
    let mut new = old.other_host();
    new.configure(|setup| setup.set("upkeep.gc_period", "0s"));
    new.serve().await;
    let ledger = load.stop().await;
    ledger.verify(&bucket(&new)).await;

    // Garbage that the old gateway's gc would delete.
    bucket(&new).put("garbage", &content(5)).await;
    bucket(&new).delete("garbage").await;
    expect_serving(&new).await;
    new.stop().await;
    let catalog = dump_postgres(&postgres).await;
    let backends = Backends::of(&new);
    assert!(
        !accepts_a_write(&old).await,
        "the old gateway acknowledged a write"
    );
    assert_eq!(old.health().await, 503);
    sleep(OPPORTUNITY).await;
    old.process().signal("TERM");
    old.wait().await;
    // An upload stores its pack before it turns to the catalog. Nothing ever refers to that pack.
    let is_new_pack = |change: &String| change.starts_with("added") && change.ends_with("/packs");
    let changes = backends.changes();
    assert!(changes.iter().all(is_new_pack), "{changes:?}");
    assert!(
        dump_postgres(&postgres).await == catalog,
        "the catalog has changed"
    );

    new.serve().await;
    expect_serving(&new).await;
    ledger.verify(&bucket(&new)).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_copy_of_the_catalog_while_no_client_has_written_since_the_upgrade() {
    let mut strew = filled_by_old(without_background_gc()).await;
    let copy = stop_and_copy(&mut strew).await;
    strew.serve().await;
    wait_for_ballast(&strew).await;
    expect_refusal(&copy, WITH_A_CATALOG).await;
    expect_serving(&strew).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_copy_of_the_catalog_before_and_after_the_journal_is_trimmed() {
    let mut strew = filled_by_old(without_background_gc()).await;
    let copy = stop_and_copy(&mut strew).await;
    strew.serve().await;
    wait_for_ballast(&strew).await;
    write_more(&strew).await;
    expect_refusal(&copy, WITH_A_CATALOG).await;
    expect_serving(&strew).await;

    trim_journal(&strew).await;
    expect_refusal(&copy, WITH_A_CATALOG).await;
    expect_serving(&strew).await;
    expect_later_writes(&strew).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_recovery_from_a_journal_of_both_formats() {
    let mut strew = filled_by_old(without_background_gc()).await;
    upgrade(&mut strew).await;
    wait_for_ballast(&strew).await;
    write_more(&strew).await;
    expect_refusal(&old_host(&strew), &[WITHOUT_A_CATALOG, &["serve"]].concat()).await;
    expect_serving(&strew).await;
    expect_later_writes(&strew).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_recovery_just_after_the_journal_is_trimmed() {
    let mut strew = filled_by_old(without_background_gc()).await;
    upgrade(&mut strew).await;
    wait_for_ballast(&strew).await;
    write_more(&strew).await;
    trim_journal(&strew).await;
    expect_refusal(&old_host(&strew), &[WITHOUT_A_CATALOG, &["serve"]].concat()).await;
    expect_serving(&strew).await;
    expect_later_writes(&strew).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_store_that_was_created_in_format_2() {
    let mut strew = without_background_gc().start().await;
    fill(&strew).await;
    expect_no_downgrade(&mut strew).await;
    expect_refusal(&old_host(&strew), &[WITHOUT_A_CATALOG, &["serve"]].concat()).await;
    expect_serving(&strew).await;
}

/// The old gateway has its own catalog and still holds its claim when it wakes, as on a host that
/// was suspended.
#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_gateway_that_sleeps_through_a_recovery_in_format_2() {
    let old = filled_by_old(without_background_gc()).await;
    old.process().signal("STOP");
    let mut new = old.other_host();
    new.run(&["recover"]).await.ok();
    new.serve().await;
    wait_for_ballast(&new).await;
    write_more(&new).await;

    let backends = Backends::of(&new);
    old.process().signal("CONT");
    sleep(OPPORTUNITY).await;
    assert!(
        !accepts_a_write(&old).await,
        "the old gateway acknowledged a write"
    );
    assert_eq!(backends.changes(), BTreeSet::new());
    expect_serving(&new).await;
    expect_later_writes(&new).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_backend_that_was_away_during_the_upgrade() {
    let mut strew = filled_by_old(without_background_gc()).await;
    let copy = stop_and_copy(&mut strew).await;
    strew.unplug(2);
    strew.serve().await;
    write_more(&strew).await;
    assert_eq!(
        [0, 1].map(|backend| has_new_marker(&strew, backend)),
        [true; 2]
    );

    // It returns while no gateway runs, so the old binary finds one marker that it can read.
    strew.stop().await;
    strew.plug_in(2);
    assert!(!has_new_marker(&strew, 2));
    expect_refusal(&copy, WITH_A_CATALOG).await;
    expect_refusal(&old_host(&strew), WITHOUT_A_CATALOG).await;

    // It returns to a running gateway.
    strew.unplug(2);
    strew.serve().await;
    strew.plug_in(2);
    eventually("the backend has its new marker", async || {
        has_new_marker(&strew, 2)
    })
    .await;
    strew.run(&["repair"]).await.ok();
    strew.unplug(0);
    expect_serving(&strew).await;
    expect_later_writes(&strew).await;
}

/// Unlike the gateway that slept, this one meets the new markers before it lists the claims. Its
/// background repair rewrites any marker that it takes for damaged.
#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_gateway_that_is_cut_off_during_a_recovery_in_format_2() {
    let old = filled_by_old(without_background_gc()).await;
    let mut new = old.other_host();
    fs::remove_file(new.path("backends")).unwrap();
    fs::rename(old.path("backends"), new.path("backends")).unwrap();
    // With a file in the place of their folder, requests to the backends fail.
    fs::write(old.path("backends"), "").unwrap();
    eventually("the old gateway has lost them", async || {
        old.log().matches("the backend is down").count() >= 3
    })
    .await;
    new.run(&["recover"]).await.ok();
    new.serve().await;
    wait_for_ballast(&new).await;
    write_more(&new).await;

    let backends = Backends::of(&new);
    fs::remove_file(old.path("backends")).unwrap();
    symlink(new.path("backends"), old.path("backends")).unwrap();
    sleep(2 * OPPORTUNITY).await;
    assert!(
        !accepts_a_write(&old).await,
        "the old gateway acknowledged a write"
    );
    assert_eq!(backends.changes(), BTreeSet::new());
    expect_serving(&new).await;
    expect_later_writes(&new).await;
}
