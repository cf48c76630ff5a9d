//! Rehearsals of a recovery, and commands run in the wrong place: none may harm the gateway that is
//! serving.

use std::{fs, time::Duration};

use aws_sdk_s3::types::{
    BucketVersioningStatus, Delete, ObjectIdentifier, VersioningConfiguration,
};
use futures::future::join_all;
use serde_json::{Value, json};
use strew_tests::{
    KIB, MIB, Mock, Process, Setup, Strew, contents, copy_folder, corrupt, files, random,
};

use crate::salvage::carry_on;

fn with_token(setup: Setup, token: &str) -> Setup {
    (0..3).fold(setup, |setup, index| {
        setup.set(&format!("backends.{index}.options.bearer_token"), token)
    })
}

#[tokio::test]
async fn a_catalog_recovered_with_read_only_credentials_catches_up_when_it_is_served() {
    let (setup, _mocks) = Mock::pool().await;
    let mut live = setup.start().await;
    let bucket = live.bucket("rehearsed").await;
    bucket.put("before", b"the rehearsal").await;
    let mut second = live.other_host();
    second.configure(|setup| with_token(setup, Mock::READER));
    second.run(&["recover"]).await.ok();
    for seed in 0..20 {
        bucket.put(&seed.to_string(), &random(seed, 10 * KIB)).await;
    }
    live.kill();

    second.configure(|setup| with_token(setup, Mock::OWNER));
    carry_on(&mut second).await;
    let bucket = bucket.via(second.s3());
    assert_eq!(bucket.keys().await.len(), 21);
    for seed in 0..20 {
        bucket
            .expect(&seed.to_string(), &random(seed, 10 * KIB))
            .await;
    }
}

#[tokio::test]
async fn a_dry_run_needs_only_read_only_credentials() {
    let (setup, mocks) = Mock::pool().await;
    let live = setup.start().await;
    let bucket = live.bucket("drill").await;
    for seed in 0..3 {
        bucket.put(&seed.to_string(), &random(seed, 10 * KIB)).await;
    }
    let mut second = live.other_host();
    second.configure(|setup| with_token(setup, Mock::READER));
    let report = second
        .run(&["recover", "--dry-run", "--json"])
        .await
        .json_with_status(0);
    assert_eq!(report["objects"], 3);
    assert_eq!(report["proven"], true);
    assert_eq!(report["lost"], json!([]));
    assert!(report["sampled"].as_u64() > Some(0), "{report}");
    assert_eq!(mocks.each_ref().map(Mock::refused_changes), [0; 3]);
    // The command has left no catalog that could be served by mistake.
    second.run(&["serve"]).await.fails("recover");
}

#[tokio::test]
async fn a_dry_run_changes_nothing_and_leaves_the_gateway_serving() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("drill").await;
    bucket.put("before", b"the drill").await;
    strew.run(&["recover", "--dry-run"]).await.ok();
    strew.other_host().run(&["recover", "--dry-run"]).await.ok();
    bucket.put("after", b"the drill").await;

    strew.stop().await;
    let state = || {
        (
            contents(strew.path("backends")),
            fs::read(strew.data_dir().join("catalog.db")).unwrap(),
        )
    };
    let before = state();
    strew.run(&["recover", "--dry-run"]).await.ok();
    assert!(state() == before, "the backends or the catalog changed");
}

#[tokio::test]
async fn a_dry_run_reports_what_would_not_come_back() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("drill").await;
    bucket.put("victim", &random(1, 100 * KIB)).await;
    strew.unplug(0);
    bucket.put("last", b"").await;
    strew.kill();
    strew.plug_in(0);

    strew.unplug(1);
    let report = strew
        .run(&["recover", "--dry-run", "--json"])
        .await
        .json_with_status(3);
    assert_eq!(report["proven"], false);
    strew.plug_in(1);

    corrupt(strew.backend(0).join("packs"));
    corrupt(strew.backend(1).join("packs"));
    let report = strew
        .run(&["recover", "--dry-run", "--json"])
        .await
        .json_with_status(3);
    let [lost] = &report["lost"].as_array().unwrap()[..] else {
        panic!("{report}")
    };
    assert_eq!([&lost["bucket"], &lost["key"]], ["drill", "victim"]);
}

#[tokio::test]
async fn a_recovery_that_fails_leaves_the_gateway_serving() {
    let live = Strew::start().await;
    let bucket = live.bucket("gap").await;
    let entries = || {
        (0..3)
            .flat_map(|index| files(live.backend(index).join("journal")))
            .collect::<Vec<_>>()
    };
    let earlier = entries();
    bucket.put("within", b"").await;
    let gap: Vec<_> = entries()
        .into_iter()
        .filter(|entry| !earlier.contains(entry))
        .collect();
    bucket.put("after", b"").await;
    bucket.put("later", b"").await;
    gap.iter().for_each(|entry| fs::remove_file(entry).unwrap());

    live.other_host().run(&["recover"]).await.fails("gap");
    bucket.put("still serving", b"").await;
}

#[tokio::test]
async fn upkeep_in_a_copy_of_the_folder_is_refused_and_serving_there_takes_over() {
    let mut live = Strew::start().await;
    let bucket = live.bucket("copied").await;
    bucket.put("before", b"the copy").await;
    let mut copy = live.other_host();
    live.process().signal("STOP");
    copy_folder(live.data_dir(), copy.data_dir());
    live.process().signal("CONT");

    let _looked = copy.run(&["status"]).await;
    for command in ["scrub", "repair", "gc", "rebalance", "salvage"] {
        let refused = copy.run(&[command]).await;
        bucket.put(command, b"still serving").await;
        assert_eq!(refused.code, Some(1), "{refused:?}");
        refused.fails("copy");
    }

    copy.serve().await;
    assert_eq!(live.wait().await.code(), Some(1));
    assert_eq!(bucket.via(copy.s3()).keys().await.len(), 6);
    copy.run(&["gc"]).await.ok();
}

#[tokio::test]
async fn recover_keeps_the_catalog_that_it_replaces() {
    let mut strew = Strew::start().await;
    strew.bucket("replaced").await.put("object", b"data").await;
    strew.kill();
    let recovered = strew.run(&["recover", "--json"]).await.json_with_status(0);
    let kept = strew.path(
        recovered["replaced_catalog"]
            .as_str()
            .expect("the old catalog is named"),
    );
    let catalog = rusqlite::Connection::open(kept).unwrap();
    assert_eq!(
        catalog.query_row("SELECT count(*) FROM versions", [], |row| row.get(0)),
        Ok(1)
    );

    let elsewhere = strew
        .other_host()
        .run(&["recover", "--json"])
        .await
        .json_with_status(0);
    assert_eq!(elsewhere["replaced_catalog"], Value::Null);
}

#[tokio::test]
async fn recover_stays_within_its_memory_budget() {
    const BUDGET: usize = 32 * MIB;
    let mut strew = Strew::builder().set("upkeep.gc_period", "0s").start().await;
    let bucket = strew.bucket("wordy").await;
    let enabled = VersioningConfiguration::builder()
        .status(BucketVersioningStatus::Enabled)
        .build();
    bucket
        .s3
        .put_bucket_versioning()
        .bucket("wordy")
        .versioning_configuration(enabled)
        .send()
        .await
        .unwrap();
    // A thousand delete markers with long keys are the quickest way to a large journal entry.
    let mark = async |round: u64| {
        let key = |index| {
            ObjectIdentifier::builder()
                .key(hex::encode(random(round * 1000 + index, 500)))
                .build()
        };
        let keys = Delete::builder()
            .set_objects((0..1000).map(|index| key(index).ok()).collect())
            .quiet(true);
        bucket
            .s3
            .delete_objects()
            .bucket("wordy")
            .delete(keys.build().unwrap())
            .send()
            .await
            .unwrap();
    };
    for pair in 0..16 {
        join_all([mark(2 * pair), mark(2 * pair + 1)]).await;
    }
    strew.kill();

    let mut heir = strew.other_host();
    heir.configure(|setup| setup.set("memory", BUDGET));
    let mut recover = Process::spawn(heir.command(&["recover"]), &heir.path("recover.log"));
    let mut peak = 0;
    while recover.exited().is_none() {
        peak = peak.max(heap_bytes(recover.id()).unwrap_or(0));
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(recover.wait().await.success());
    println!("recover took {} MiB", peak / MIB);
    assert!(peak <= BUDGET, "{} MiB", peak / MIB);
}

/// The anonymous memory of a process. This leaves out the pages of the program itself, which
/// are many in a debug build.
fn heap_bytes(process: u32) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kibibytes: usize = status
        .split_once("RssAnon:")?
        .1
        .split_whitespace()
        .next()?
        .parse()
        .ok()?;
    Some(kibibytes * KIB)
}
