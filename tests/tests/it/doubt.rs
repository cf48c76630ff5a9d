//! A catalog that is damaged, and backends that are not what they seem. Upkeep must delete nothing
//! because of them.

use std::fs;

use serde_json::{Value, json};
use strew_tests::{
    Bucket, Disk, KIB, MIB, Mock, Strew, copy_folder, eventually, files, random, reply,
};

use crate::salvage::{assert_kept, collect, data_shares};

fn has_problem(report: &Value, words: &[&str]) -> bool {
    let mut problems = report["problems"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str);
    problems.any(|problem| words.iter().all(|word| problem.contains(word)))
}

/// Runs `damage` on the catalog. Each of `noticed_by` must report it, and `recover` must mend it.
async fn damaged_catalog(damage: &str, noticed_by: &[&str]) {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("damaged").await;
    let data = random(1, 300 * KIB);
    bucket.put("object", &data).await;
    strew.stop().await;
    let shares = data_shares(&strew);
    let catalog = rusqlite::Connection::open(strew.data_dir().join("catalog.db")).unwrap();
    assert_ne!(catalog.execute(damage, []).unwrap(), 0);
    drop(catalog);

    strew.serve().await;
    collect(&strew).await;
    assert_kept(&shares);
    for command in noticed_by {
        let report = strew.run(&[command, "--json"]).await.json_with_status(3);
        assert!(
            has_problem(&report, &["catalog", "strew recover"]),
            "{command}: {report}"
        );
    }
    strew.stop().await;

    strew.run(&["recover"]).await.ok();
    strew.serve().await;
    strew.run(&["gc"]).await.ok();
    strew.run(&["scrub"]).await.ok();
    bucket.expect("object", &data).await;
}

#[tokio::test]
async fn a_run_that_lost_its_count_of_references_is_not_collected() {
    damaged_catalog("UPDATE runs SET refs = 0", &["gc", "scrub"]).await;
}

#[tokio::test]
async fn a_chunk_that_lost_its_count_of_references_is_not_collected() {
    damaged_catalog("UPDATE chunks SET refs = 0", &["gc", "scrub"]).await;
}

#[tokio::test]
async fn a_pack_that_is_wrongly_marked_dead_is_not_purged() {
    damaged_catalog(
        "UPDATE packs SET dead = 1 WHERE id IN (SELECT pack FROM chunks)",
        &["gc", "scrub"],
    )
    .await;
}

#[tokio::test]
async fn a_pack_whose_row_is_lost_is_not_swept() {
    damaged_catalog(
        "DELETE FROM packs WHERE id IN (SELECT pack FROM chunks)",
        &["scrub"],
    )
    .await;
}

#[tokio::test]
async fn an_object_whose_row_is_lost_stays_in_the_journal() {
    damaged_catalog("DELETE FROM versions", &["scrub"]).await;
}

#[tokio::test]
async fn a_share_that_cannot_be_fetched_is_neither_bad_nor_deleted() {
    let mock = Mock::start().await;
    let mut strew = Strew::builder()
        .set("backends.0", mock.backend("busy"))
        .set("coding.write_quorum", 3)
        .start()
        .await;
    strew
        .bucket("throttled")
        .await
        .put("object", &random(1, 256 * KIB))
        .await;
    strew.stop().await;
    let shares = files(mock.shares().join("packs"));
    mock.answer_with(|call| match call.method.as_str() {
        "GET" if call.is("GET", "/packs/") => reply(429, ""),
        "PUT" => reply(403, ""),
        _ => call.serve(),
    });

    let scrub = strew.run(&["scrub", "--json"]).await.json_with_status(3);
    let _repaired = strew.run(&["repair"]).await;
    assert_kept(&shares);
    assert_eq!(scrub["bad_shares"], json!({}));
    assert!(has_problem(&scrub, &["busy"]), "{scrub}");
}

#[tokio::test]
async fn a_compacted_pack_stays_until_the_entry_that_replaces_it_has_all_its_shares() {
    let mock = Mock::start().await;
    let mut strew = Strew::builder()
        .set("backends.0", mock.backend("b0"))
        .start()
        .await;
    let bucket = strew.bucket("sparse").await;
    // The two objects share their beginning, so that the deleted one leaves a sparse pack.
    let data = random(1, MIB);
    bucket.put("large", &data).await;
    bucket.put("small", &data[..300 * KIB]).await;
    bucket.delete("large").await;
    strew.stop().await;
    let shares = files(strew.backend(1).join("packs"));

    mock.answer_with(
        |call| match call.is("PUT", "/journal/") || call.is("PUT", "/snapshots/") {
            true => reply(403, ""),
            false => call.serve(),
        },
    );
    collect(&strew).await;
    assert_kept(&shares);

    mock.behave();
    strew.run(&["repair"]).await.ok();
    collect(&strew).await;
    assert!(
        shares.iter().any(|share| !share.exists()),
        "the sparse pack was never freed"
    );
    strew.serve().await;
    bucket.expect("small", &data[..300 * KIB]).await;
}

/// `b0` is `folder` on a disk of its own.
async fn unmounted_disk(folder: &str) {
    let mut strew = Strew::builder()
        .set("backends.0.url", format!("file://./disk/{folder}"))
        .write();
    let Some(disk) = Disk::mounted_at(strew.path("disk")) else {
        return;
    };
    strew.run(&["init"]).await.ok();
    strew.serve().await;
    let bucket = strew.bucket("mounted").await;
    bucket.put("before", &random(1, 100 * KIB)).await;
    disk.unmount();
    bucket.put("meanwhile", &random(2, 100 * KIB)).await;
    strew.stop().await;

    let refused = strew.run(&["rebalance"]).await;
    assert_eq!(
        files(strew.path("disk")).len(),
        0,
        "files were written under the mount point"
    );
    refused.fails("mount");

    disk.mount();
    assert_eq!(
        strew.run(&["status", "--json"]).await.json_with_status(3)["survivable_losses"],
        0
    );
    strew.run(&["repair"]).await.ok();
    strew.run(&["status"]).await.ok();
    strew.unplug(1);
    strew.serve().await;
    bucket.expect("meanwhile", &random(2, 100 * KIB)).await;
}

#[tokio::test]
async fn rebalance_does_not_adopt_the_mount_point_of_an_unmounted_disk() {
    unmounted_disk("").await;
}

#[tokio::test]
async fn rebalance_makes_no_folder_under_the_mount_point_of_an_unmounted_disk() {
    unmounted_disk("strew").await;
}

/// A stopped gateway whose `b0` was replaced by a copy from before the object `newer` was written.
async fn back_in_time() -> (Strew, Bucket) {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("restored").await;
    bucket.put("older", &random(1, 100 * KIB)).await;
    // With a scrub this recent, none is due at the next start.
    strew.run(&["scrub", "--quick"]).await.ok();
    copy_folder(strew.backend(0), strew.path("backup"));
    bucket.put("newer", &random(2, 100 * KIB)).await;
    strew.stop().await;
    fs::remove_dir_all(strew.backend(0)).unwrap();
    fs::rename(strew.path("backup"), strew.backend(0)).unwrap();
    (strew, bucket)
}

#[tokio::test]
async fn status_notices_a_backend_that_went_back_in_time() {
    let (mut strew, bucket) = back_in_time().await;
    assert_eq!(
        strew.run(&["status", "--json"]).await.json_with_status(3)["survivable_losses"],
        0
    );
    strew.run(&["scrub", "--quick"]).await.fails("b0");
    strew.run(&["repair"]).await.ok();
    assert_eq!(
        strew.run(&["status", "--json"]).await.json_with_status(0)["survivable_losses"],
        1
    );
    strew.unplug(1);
    strew.serve().await;
    bucket.expect("newer", &random(2, 100 * KIB)).await;
}

#[tokio::test]
async fn a_starting_gateway_mends_a_backend_that_went_back_in_time() {
    let (mut strew, _) = back_in_time().await;
    strew.serve().await;
    let count = |index| files(strew.backend(index).join("packs")).len();
    eventually("the backend has its shares again", async || {
        count(0) == count(1)
    })
    .await;
}
