//! Pools of unequal accounts, with more backends than shares.

use std::fs;

use serde_json::json;
use strew_tests::{Bucket, KIB, MIB, Setup, Strew, random, size_of_folder};

const OBJECT: usize = 256 * KIB;

/// 2-of-3 over folders with these quotas in MiB, each at a provider of its own.
fn accounts(quotas: &[usize]) -> Setup {
    let setup = Strew::builder().folders(2, quotas.len());
    (quotas.iter().enumerate()).fold(setup.set("coding.shares", 3), |setup, (index, quota)| {
        setup
            .set(&format!("backends.{index}.quota"), quota * MIB)
            .set(&format!("backends.{index}.provider"), format!("p{index}"))
    })
}

/// Writes the objects from `first` on until the pool is full, and returns how many it then holds.
async fn fill(bucket: &Bucket, first: u64) -> u64 {
    for seed in first.. {
        let key = seed.to_string();
        if let Err(refusal) = bucket.try_put(&key, &random(seed, OBJECT)).await {
            assert_eq!(refusal.status, 507, "{refusal:?}");
            return seed;
        }
    }
    unreachable!("the quotas end the loop")
}

async fn expect_all(bucket: &Bucket, count: u64) {
    for seed in 0..count {
        let key = seed.to_string();
        bucket.expect(&key, &random(seed, OBJECT)).await;
    }
}

#[tokio::test]
async fn unequal_accounts_fill_to_nine_tenths_and_survive_the_host_and_any_backend() {
    let quotas = [3, 12, 50, 100];
    // Each pack needs one of the two small accounts, so 3 + 12 MiB of each of its two blocks fit.
    let bound = 30 * MIB;
    let mut strew = accounts(&quotas).start().await;
    let room = strew.status().await["room"].clone();
    assert_eq!(room["limited_by"], json!(["b0", "b1"]));
    let usable = room["usable_bytes"].as_u64().unwrap() as usize;
    assert!((bound * 9 / 10..=bound).contains(&usable), "{room}");
    let checked = strew.run(&["backends", "check"]).await.ok();
    assert!(checked.contains("limited by b0, b1"), "{checked}");
    assert!(checked.contains("3 of 4"), "{checked}");

    let bucket = strew.bucket("photos").await;
    let count = fill(&bucket, 0).await;
    assert!(count as usize * OBJECT >= bound * 9 / 10, "{count}");
    strew.stop().await;
    for (index, quota) in quotas.into_iter().enumerate() {
        assert!(size_of_folder(strew.backend(index)) as usize <= quota * MIB);
    }

    for lost in 0..quotas.len() {
        strew.unplug(lost);
        let mut heir = strew.other_host();
        heir.run(&["recover"]).await.ok();
        heir.serve().await;
        expect_all(&bucket.via(heir.s3()), count).await;
        heir.stop().await;
        strew.plug_in(lost);
    }
}

#[tokio::test]
async fn a_dry_run_tells_what_an_account_that_joins_a_full_pool_brings() {
    let mut strew = accounts(&[4, 4, 4]).start().await;
    let bucket = strew.bucket("photos").await;
    let before = fill(&bucket, 0).await;
    strew.stop().await;
    strew.configure(|setup| {
        setup
            .push("backends", Setup::folder(3))
            .set("backends.3.quota", 40 * MIB)
            .set("backends.3.provider", "p3")
    });
    fs::create_dir(strew.backend(3)).unwrap();

    let plan = strew
        .run(&["rebalance", "--dry-run", "--json"])
        .await
        .json();
    let number = |field: &str| plan[field].as_f64().unwrap() / MIB as f64;
    assert!(number("free_bytes_before") < 0.5, "{plan}");
    assert!(number("free_bytes_after") > 3.0, "{plan}");
    assert!(number("upload_bytes") > 2.0, "{plan}");
    let text = strew.run(&["rebalance", "--dry-run"]).await.ok();
    assert!(text.contains("Time         about "), "{text}");
    assert_eq!(size_of_folder(strew.backend(3)), 0);

    strew.run(&["rebalance"]).await.ok();
    strew.serve().await;
    let after = fill(&bucket, before).await;
    assert!((after - before) as usize * OBJECT >= 3 * MIB, "{after}");
    expect_all(&bucket, after).await;
}

#[tokio::test]
async fn status_says_that_the_folders_of_a_trial_store_share_a_disk() {
    let strew = Strew::start().await;
    let status = strew.status().await;
    assert_eq!(status["survivable_losses"], 1);
    assert_eq!(status["survivable_domain_losses"], 0);
    let text = strew.run(&["status"]).await.ok();
    assert!(text.contains("b0, b1, b2 share a disk"), "{text}");
    assert!(text.contains("losing it loses data"), "{text}");
}
