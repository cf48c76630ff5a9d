//! Recoveries that cannot see the whole history. What they miss is set aside, and `salvage` brings
//! it back.

use std::{fs, path::PathBuf};

use serde_json::{Value, json};
use strew_tests::{Bucket, KIB, Mock, Setup, Strew, contents, copy_folder, files, random, reply};

/// What an operator does next: serves, writes an object, and lets gc run.
pub async fn carry_on(strew: &mut Strew) {
    strew.serve().await;
    strew
        .bucket("afterwards")
        .await
        .put("object", b"life goes on")
        .await;
    collect(strew).await;
}

/// Runs gc twice, because one run may only prepare what the next deletes. Either run may report
/// trouble.
pub async fn collect(strew: &Strew) {
    for _ in 0..2 {
        let gc = strew.run(&["gc"]).await;
        assert!(matches!(gc.code, Some(0 | 3)), "{gc:?}");
    }
}

/// The shares of data at all local backends that are plugged in.
pub fn data_shares(strew: &Strew) -> Vec<PathBuf> {
    (0..5)
        .flat_map(|index| files(strew.backend(index).join("packs")))
        .collect()
}

#[track_caller]
pub fn assert_kept(shares: &[PathBuf]) {
    assert!(!shares.is_empty());
    let deleted = shares.iter().filter(|share| !share.exists()).count();
    assert_eq!(deleted, 0, "of {} shares, some were deleted", shares.len());
}

/// The objects in a report of `salvage`, sorted by key.
fn salvaged(report: &Value) -> Vec<Value> {
    let mut objects = report["objects"].as_array().unwrap().clone();
    objects.sort_by_key(|object| object["key"].as_str().unwrap().to_owned());
    objects
}

fn leave_two_providers(setup: Setup) -> Setup {
    let setup = setup
        .push("backends", Setup::folder(3))
        .push("backends", Setup::folder(4));
    setup
        .set("backends.0.retired", true)
        .set("backends.1.retired", true)
}

/// A dead gateway that had moved to `b2`, `b3` and `b4`, and a new host whose `strew.toml` is from
/// before the move.
async fn moved_store() -> (Strew, Bucket, Strew) {
    let mut strew = Strew::start().await;
    let heir = strew.other_host();
    let bucket = strew.bucket("moved").await;
    bucket.put("before", &random(1, 100 * KIB)).await;
    strew.configure(leave_two_providers);
    strew.run(&["rebalance"]).await.ok();
    bucket.put("after", &random(2, 100 * KIB)).await;
    strew.run(&["gc"]).await.ok();
    strew.kill();
    (strew, bucket.via(heir.s3()), heir)
}

#[tokio::test]
async fn a_stale_configuration_is_refused_with_the_backends_that_it_lacks() {
    let (strew, bucket, mut heir) = moved_store().await;
    let before = contents(strew.path("backends"));
    let refused = heir.run(&["recover"]).await;
    assert_eq!(refused.code, Some(1), "{refused:?}");
    refused.fails("b3");
    refused.fails("b4");
    assert!(
        contents(strew.path("backends")) == before,
        "a recovery that failed wrote to the backends"
    );

    heir.configure(leave_two_providers);
    assert_eq!(
        heir.run(&["recover", "--json"]).await.json_with_status(0)["proven"],
        true
    );
    heir.serve().await;
    bucket.expect("before", &random(1, 100 * KIB)).await;
    bucket.expect("after", &random(2, 100 * KIB)).await;
}

#[tokio::test]
async fn accepting_the_gap_of_a_stale_configuration_destroys_nothing() {
    let (strew, bucket, mut heir) = moved_store().await;
    let shares = data_shares(&strew);
    heir.run(&["recover", "--accept-gap"]).await.ok();
    carry_on(&mut heir).await;
    assert_kept(&shares);
    assert!(heir.status().await["set_aside"].is_object());

    heir.configure(leave_two_providers);
    heir.restart().await;
    heir.run(&["salvage", "--apply"]).await.ok();
    collect(&heir).await;
    bucket.expect("before", &random(1, 100 * KIB)).await;
    bucket.expect("after", &random(2, 100 * KIB)).await;
    Bucket {
        s3: heir.s3(),
        name: "afterwards".into(),
    }
    .expect("object", b"life goes on")
    .await;
}

/// A dead 2-of-5 gateway whose newest objects are on `b0`, `b1` and `b2` only. Only `b3` and `b4`
/// answer now.
async fn only_the_laggards_answer(setup: Setup) -> (Strew, Bucket) {
    let mut strew = setup.folders(2, 5).start().await;
    let bucket = strew.bucket("lagging").await;
    bucket.put("old", b"everywhere").await;
    strew.stop().await;
    (3..5).for_each(|index| strew.unplug(index));
    strew.serve().await;
    bucket.put("contested", b"from the first history").await;
    bucket.put("new", &random(1, 100 * KIB)).await;
    strew.kill();
    (0..3).for_each(|index| strew.unplug(index));
    (3..5).for_each(|index| strew.plug_in(index));
    (strew, bucket)
}

#[tokio::test]
async fn a_recovery_from_too_few_backends_says_so_and_catches_up_later() {
    let (strew, bucket) = only_the_laggards_answer(Strew::builder()).await;
    let mut heir = strew.other_host();
    let said = heir.run(&["recover"]).await.ok();
    let recovered = heir.run(&["recover", "--json"]).await.json_with_status(0);
    (0..3).for_each(|index| strew.plug_in(index));
    carry_on(&mut heir).await;
    bucket
        .via(heir.s3())
        .expect("new", &random(1, 100 * KIB))
        .await;

    assert_eq!(recovered["proven"], false);
    assert_eq!(recovered["missing_backends"], json!(["b0", "b1", "b2"]));
    assert!(
        said.lines()
            .any(|line| line.starts_with("Warning:") && line.contains("b0")),
        "{said}"
    );
}

#[tokio::test]
async fn a_forked_history_is_salvaged_at_its_own_keys_or_beside_them() {
    let (strew, bucket) =
        only_the_laggards_answer(Strew::builder().set("coding.write_quorum", 2)).await;
    let mut heir = strew.other_host();
    let bucket = bucket.via(heir.s3());
    heir.run(&["recover"]).await.ok();
    carry_on(&mut heir).await;
    bucket.put("contested", b"from the second history").await;
    heir.stop().await;
    (0..3).for_each(|index| strew.plug_in(index));
    let shares = data_shares(&strew);
    heir.serve().await;
    collect(&heir).await;
    assert_kept(&shares);
    assert!(heir.status().await["set_aside"].is_object());

    let listed = salvaged(&heir.run(&["salvage", "--json"]).await.json_with_status(0));
    assert_eq!(
        bucket.keys().await,
        ["contested", "old"],
        "listing brings nothing back"
    );
    let restored = salvaged(
        &heir
            .run(&["salvage", "--apply", "--json"])
            .await
            .json_with_status(0),
    );
    assert_eq!(restored, listed);
    let [contested, new] = &restored[..] else {
        panic!("{restored:?}")
    };
    assert_eq!(
        [&new["bucket"], &new["key"], &new["restored_as"]],
        ["lagging", "new", "new"]
    );
    assert_eq!(new["size"], 100 * KIB);
    let beside = contested["restored_as"].as_str().unwrap();
    assert!(beside.starts_with("contested.salvaged-"), "{beside}");
    heir.run(&["salvage", "--apply"]).await.ok();
    collect(&heir).await;
    heir.kill();

    // What was salvaged is as safe as any other object.
    let mut next = strew.other_host();
    let bucket = bucket.via(next.s3());
    next.run(&["recover"]).await.ok();
    next.serve().await;
    assert_eq!(bucket.keys().await, ["contested", beside, "new", "old"]);
    bucket.expect("contested", b"from the second history").await;
    bucket.expect(beside, b"from the first history").await;
    bucket.expect("new", &random(1, 100 * KIB)).await;
}

/// A dead gateway whose last write missed `b0`. Now `b1` is away, so that one share of its entry is
/// in sight.
async fn the_last_entry_has_one_share_in_sight() -> (Strew, Bucket) {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("tail").await;
    bucket.put("first", b"everywhere").await;
    strew.unplug(0);
    bucket.put("last", &random(1, 100 * KIB)).await;
    strew.kill();
    strew.plug_in(0);
    strew.unplug(1);
    (strew, bucket)
}

#[tokio::test]
async fn a_last_entry_that_an_absent_backend_completes_is_applied_when_it_returns() {
    let (strew, bucket) = the_last_entry_has_one_share_in_sight().await;
    let mut heir = strew.other_host();
    let recovered = heir.run(&["recover", "--json"]).await.json_with_status(0);
    strew.plug_in(1);
    carry_on(&mut heir).await;
    bucket
        .via(heir.s3())
        .expect("last", &random(1, 100 * KIB))
        .await;
    assert_eq!(recovered["proven"], false);
    assert_eq!(recovered["missing_backends"], json!(["b1"]));
}

#[tokio::test]
async fn a_last_entry_that_turns_up_after_new_writes_is_salvaged() {
    let (strew, bucket) = the_last_entry_has_one_share_in_sight().await;
    let shares = data_shares(&strew);
    let mut heir = strew.other_host();
    heir.run(&["recover"]).await.ok();
    carry_on(&mut heir).await;
    assert_kept(&shares);
    heir.run(&["salvage", "--json"]).await.json_with_status(3);

    strew.plug_in(1);
    collect(&heir).await;
    heir.run(&["salvage", "--apply"]).await.ok();
    bucket
        .via(heir.s3())
        .expect("last", &random(1, 100 * KIB))
        .await;
}

#[tokio::test]
async fn what_an_accepted_gap_held_is_salvaged_once_its_entries_are_back() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("gap").await;
    bucket.put("before", b"kept").await;
    let earlier = contents(strew.path("backends"));
    bucket.put("within", &random(1, 100 * KIB)).await;
    let mut gap = contents(strew.path("backends"));
    gap.retain(|file, _| {
        !earlier.contains_key(file) && file.parent().unwrap().ends_with("journal")
    });
    bucket.put("after", b"kept too").await;
    bucket.put("later", b"").await;
    strew.kill();
    gap.keys().for_each(|entry| fs::remove_file(entry).unwrap());
    let shares = data_shares(&strew);

    let mut heir = strew.other_host();
    let bucket = bucket.via(heir.s3());
    heir.run(&["recover", "--accept-gap"]).await.ok();
    carry_on(&mut heir).await;
    assert_kept(&shares);

    gap.iter()
        .for_each(|(entry, bytes)| fs::write(entry, bytes).unwrap());
    heir.run(&["salvage", "--apply"]).await.ok();
    bucket.expect("before", b"kept").await;
    bucket.expect("within", &random(1, 100 * KIB)).await;
    bucket.expect("after", b"kept too").await;
}

#[tokio::test]
async fn a_listing_that_fails_half_way_makes_recover_drop_nothing() {
    let (setup, mocks) = Mock::pool().await;
    let mut strew = setup.set("coding.write_quorum", 3).start().await;
    let bucket = strew.bucket("listed").await;
    bucket.put("early", b"listed").await;
    let early: Vec<_> = mocks.iter().flat_map(|mock| files(mock.shares())).collect();
    bucket.put("late", &random(1, 100 * KIB)).await;
    strew.kill();
    for mock in &mocks[..2] {
        let early = early.clone();
        mock.answer_with(move |call| match call.is("PROPFIND", "/journal") {
            true => reply(
                207,
                call.listing(|file| early.iter().any(|it| it == file)) + "Internal Server Error",
            ),
            false => call.serve(),
        });
    }

    let mut heir = strew.other_host();
    let first = heir.run(&["recover", "--json"]).await;
    mocks.iter().for_each(Mock::behave);
    if first.code != Some(0) {
        heir.run(&["recover"]).await.ok();
    }
    carry_on(&mut heir).await;
    bucket
        .via(heir.s3())
        .expect("late", &random(1, 100 * KIB))
        .await;
    assert!(
        first.code == Some(1) || first.json()["proven"] == false,
        "{first:?}"
    );
}

#[tokio::test]
async fn shares_that_the_catalog_does_not_know_are_quarantined_until_released() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("strays").await;
    bucket.put("deleted", &random(1, 200 * KIB)).await;
    copy_folder(strew.backend(0).join("packs"), strew.path("backup"));
    let strays = files(strew.backend(0).join("packs"));
    bucket.delete("deleted").await;
    bucket.put("kept", b"still here").await;
    collect(&strew).await;
    assert!(strays.iter().all(|stray| !stray.exists()));

    // The provider restores a backup of its own.
    copy_folder(strew.path("backup"), strew.backend(0).join("packs"));
    collect(&strew).await;
    assert_kept(&strays);
    let size: u64 = strays
        .iter()
        .map(|stray| stray.metadata().unwrap().len())
        .sum();
    assert_eq!(strew.status().await["quarantined_bytes"], size);

    strew.run(&["gc", "--release-quarantine"]).await.ok();
    assert!(strays.iter().all(|stray| !stray.exists()));
    let status = strew.run(&["status", "--json"]).await.json_with_status(0);
    assert_eq!(status["quarantined_bytes"], 0);
    assert_eq!(status["set_aside"], Value::Null);
    bucket.expect("kept", b"still here").await;
}
