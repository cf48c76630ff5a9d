//! Accounts and disks without room: deleting must still work, and make room.

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::{StreamExt, stream};
use strew_tests::{
    Bucket, Disk, KIB, MIB, Mock, Strew, eventually, files, random, reply, size_of_folder,
};

use crate::{
    salvage::collect,
    upkeep::{fill_up, with_quotas},
};

/// A gateway with four objects of a mebibyte, whose accounts have not a byte to spare.
async fn full_at_the_provider() -> (Strew, Bucket, [Mock; 3]) {
    let (setup, mocks) = Mock::pool().await;
    let mut strew = setup.start().await;
    let bucket = strew.bucket("full").await;
    for seed in 0..4 {
        bucket.put(&seed.to_string(), &random(seed, MIB)).await;
    }
    // A restart lets every share land before the accounts are measured.
    strew.restart().await;
    mocks
        .iter()
        .for_each(|mock| mock.set_capacity(size_of_folder(mock.shares())));
    (strew, bucket, mocks)
}

async fn delete_and_write_again(strew: &Strew, bucket: &Bucket) {
    for key in ["0", "1", "2"] {
        bucket.delete(key).await;
    }
    collect(strew).await;
    eventually("there is room again", async || {
        bucket.try_put("new", &random(9, MIB)).await.is_ok()
    })
    .await;
    bucket.expect("3", &random(3, MIB)).await;
}

#[tokio::test]
async fn accounts_that_are_full_at_the_provider_can_be_emptied() {
    let (strew, bucket, mocks) = full_at_the_provider().await;
    let refusal = bucket.try_put("new", &random(9, MIB)).await.unwrap_err();
    delete_and_write_again(&strew, &bucket).await;
    assert_eq!(refusal.status, 507, "{refusal:?}");

    // gc must restore the ballast, so that deleting works the next time that the accounts are full.
    collect(&strew).await;
    for mock in &mocks {
        assert!(
            size_of_folder(mock.shares().join("ballast")) >= 128 * KIB as u64,
            "the ballast is not back"
        );
    }
}

#[tokio::test]
async fn small_uploads_do_not_use_up_the_room_that_deleting_needs() {
    let (strew, bucket, _mocks) = full_at_the_provider().await;
    for seed in 100..140 {
        let _refused = bucket
            .try_put(&seed.to_string(), &random(seed, 16 * KIB))
            .await;
    }
    delete_and_write_again(&strew, &bucket).await;
}

#[tokio::test]
async fn a_gateway_starts_on_full_accounts_and_can_empty_them() {
    let (mut strew, bucket, _mocks) = full_at_the_provider().await;
    strew.restart().await;
    delete_and_write_again(&strew, &bucket).await;
}

#[tokio::test]
async fn deleting_makes_room_under_a_quota_while_a_backend_is_down() {
    let strew = with_quotas(8).start().await;
    let bucket = strew.bucket("full").await;
    fill_up(&strew, &[&bucket], 8).await;
    strew.unplug(0);
    for key in bucket.keys().await {
        bucket.delete(&key).await;
    }
    collect(&strew).await;
    assert_eq!(files(strew.backend(1).join("packs")).len(), 0);
    bucket.put("new", &random(1, 4 * MIB)).await;

    // What was left at the absent backend is this catalog's own garbage, and needs no release.
    strew.plug_in(0);
    collect(&strew).await;
    assert!(size_of_folder(strew.backend(0)) < 4 * MIB as u64);
    assert_eq!(strew.status().await["quarantined_bytes"], 0);
}

#[tokio::test]
async fn a_full_pool_trims_its_journal_although_a_snapshot_is_larger_than_a_sixteenth() {
    let mut strew = with_quotas(4).set("upkeep.gc_period", "0s").start().await;
    let bucket = strew.bucket("wordy").await;
    // Metadata that does not compress gives a snapshot of about 400 KiB at each backend, and a
    // journal of twice that.
    let describe = async |seed: u64| {
        let put = bucket
            .s3
            .put_object()
            .bucket("wordy")
            .key((seed % 500).to_string());
        put.metadata("note", BASE64_STANDARD.encode(random(seed, 1500)))
            .send()
            .await
            .unwrap();
    };
    stream::iter(0..1000)
        .for_each_concurrent(50, describe)
        .await;
    let mut seed = 0;
    while bucket
        .try_put(&format!("data {seed}"), &random(seed, 128 * KIB))
        .await
        .is_ok()
    {
        seed += 1;
    }
    strew.stop().await;

    let gc = strew.run(&["gc"]).await;
    let journal = size_of_folder(strew.backend(0).join("journal"));
    assert!(
        journal < 256 * KIB as u64,
        "the journal still takes {journal} bytes: {gc:?}"
    );
    assert!(size_of_folder(strew.backend(0)) <= 4 * MIB as u64);
    gc.ok();
}

#[tokio::test]
async fn a_snapshot_that_fails_leaves_no_parts_behind() {
    let (setup, mocks) = Mock::pool().await;
    let strew = setup.set("upkeep.gc_period", "0s").start().await;
    let bucket = strew.bucket("snapshots").await;
    for mock in &mocks[..2] {
        mock.answer_with(|call| {
            if call.is("PUT", "/snapshots/") {
                reply(403, "")
            } else {
                call.serve()
            }
        });
    }
    let parts = || files(mocks[2].shares().join("snapshots"));
    let before = parts();
    for key in ["a", "b"] {
        bucket.put(key, b"a change").await;
        strew.run(&["gc", "--json"]).await.json_with_status(3);
    }
    assert_eq!(parts(), before);
}

#[tokio::test]
async fn health_fails_while_the_hosts_disk_is_full() {
    let mut strew = Strew::builder().write();
    let Some(disk) = Disk::mounted_at(strew.data_dir()) else {
        return;
    };
    strew.run(&["init"]).await.ok();
    strew.serve().await;
    let bucket = strew.bucket("host").await;
    bucket.put("before", b"kept").await;
    assert_eq!(strew.health().await, 200);

    disk.fill();
    eventually("health fails", async || strew.health().await == 503).await;
    disk.make_room();
    eventually("health returns", async || strew.health().await == 200).await;
    bucket.put("after", b"").await;
    bucket.expect("before", b"kept").await;
}
