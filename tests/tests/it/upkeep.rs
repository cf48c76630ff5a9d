//! Scrub, repair, gc and rebalance beside a serving gateway, and accounts that fill up.

use std::{fs, time::Duration};

use futures::future::join_all;
use serde_json::{Value, json};
use strew_tests::{Bucket, Load, MIB, Setup, Strew, corrupt, files, random, size_of_folder};

use crate::server::put_blindly;

#[tokio::test]
async fn scrub_names_the_backend_and_repair_restores_it() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("rot").await;
    let data = random(1, MIB);
    bucket.put("object", &data).await;
    // A serving gateway would repair behind this test's back.
    strew.stop().await;
    let blamed = async |arguments: &[&str]| {
        let scrub = strew.run(arguments).await;
        assert_eq!(scrub.code, Some(3), "{scrub:?}");
        scrub.json()["bad_shares"]
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
    };

    corrupt(strew.backend(1).join("packs"));
    strew.run(&["scrub", "--quick"]).await.ok();
    assert_eq!(blamed(&["scrub", "--json"]).await, ["b1"]);
    strew.run(&["status"]).await.fails("to repair");
    strew.run(&["repair"]).await.ok();

    fs::remove_dir_all(strew.backend(2).join("packs")).unwrap();
    assert_eq!(blamed(&["scrub", "--quick", "--json"]).await, ["b2"]);
    strew.run(&["repair"]).await.ok();
    let status = strew.status().await;
    assert_eq!(
        (
            &status["packs_needing_repair"],
            &status["survivable_losses"]
        ),
        (&json!(0), &json!(1))
    );
    assert_eq!(status["logical_bytes"], MIB);

    strew.unplug(0);
    strew.run(&["status"]).await.fails("DOWN");
    strew.serve().await;
    bucket.expect("object", &data).await;
}

#[tokio::test]
async fn data_beyond_repair_is_listed_and_an_upload_heals_it() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("lost").await;
    let data = random(2, 4 * MIB);
    bucket.put("victim", &data).await;
    corrupt(strew.backend(0).join("packs"));
    corrupt(strew.backend(2).join("packs"));
    bucket.put("bystander", b"fine").await;
    assert!(bucket.try_get("victim").await.is_err());
    let lost = strew.run(&["scrub", "--json"]).await.json()["lost"].take();
    assert_eq!(
        (lost.as_array().unwrap().len(), &lost[0]["key"]),
        (1, &json!("victim")),
        "{lost}"
    );

    bucket.put("under another name", &data).await;
    bucket.expect("victim", &data).await;
    strew.run(&["gc"]).await.ok();
    strew.run(&["scrub"]).await.ok();
}

#[tokio::test]
async fn gc_frees_deleted_data_and_touches_nothing_foreign() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("garbage").await;
    let foreign = [
        "holiday.jpg",
        "packs/notes.txt",
        "packs/00/readme",
        "journal/2020.txt",
    ];
    for path in foreign.map(|name| strew.backend(0).join(name)) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, "mine").unwrap();
        fs::File::open(path)
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
    }
    // The two objects share their beginning, so that the deleted one leaves a sparse pack.
    let data = random(3, 12 * MIB);
    bucket.put("large", &data).await;
    bucket.put("small", &data[..MIB]).await;
    bucket.delete("large").await;
    strew.run(&["gc"]).await.ok();
    let stored = size_of_folder(strew.path("backends"));
    assert!(stored < 3 * MIB as u64, "{stored}");
    bucket.expect("small", &data[..MIB]).await;
    assert!(
        foreign
            .iter()
            .all(|name| strew.backend(0).join(name).exists())
    );
}

#[tokio::test]
async fn rebalance_leaves_a_provider_and_recodes_while_serving() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("moving").await;
    let load = Load::start(&[&bucket; 2]);
    load.advance(20).await;
    strew.configure(|setup| {
        let setup = setup
            .push("backends", Setup::folder(3))
            .push("backends", Setup::folder(4));
        setup
            .set("backends.0.retired", true)
            .set("coding.needed", 3)
    });
    strew.run(&["rebalance"]).await.ok();
    load.advance(10).await;
    let ledger = load.stop().await;
    assert_eq!(ledger.failed, 0);
    strew.run(&["gc"]).await.ok();
    assert_eq!(files(strew.backend(0).join("packs")).len(), 0);

    strew.configure(|setup| setup.set("backends.0", Value::Null));
    assert!(strew.reload().await);
    let status = strew.status().await;
    assert_eq!(
        [
            &status["needed"],
            &status["shares"],
            &status["packs_needing_rebalance"]
        ],
        [3, 4, 0]
    );
    strew.kill();
    strew.unplug(0);
    strew.unplug(1);
    let mut heir = strew.other_host();
    heir.run(&["recover"]).await.ok();
    heir.serve().await;
    ledger.verify(&bucket.via(heir.s3())).await;
}

pub fn with_quotas(mebibytes: usize) -> Setup {
    (0..3).fold(Strew::builder(), |setup, index| {
        setup.set(&format!("backends.{index}.quota"), mebibytes * MIB)
    })
}

/// Writes until every writer has had a 507, watching that no backend passes its quota. Gives the
/// fullest one's fill.
pub async fn fill_up(strew: &Strew, writers: &[&Bucket], mebibytes: usize) -> f64 {
    let fill = || {
        let fullest = (0..3)
            .map(|index| size_of_folder(strew.backend(index)))
            .max()
            .unwrap();
        assert!(
            fullest as usize <= mebibytes * MIB,
            "{fullest} bytes are past the quota"
        );
        fullest as f64 / (mebibytes * MIB) as f64
    };
    let write = async |(bucket, writer): (&&Bucket, u64)| {
        for seed in writer * 1000.. {
            if let Err(refusal) = bucket
                .try_put(&seed.to_string(), &random(seed, 2 * MIB))
                .await
            {
                return assert_eq!(
                    (refusal.status, refusal.code.as_str()),
                    (507, "InsufficientStorage"),
                    "{refusal:?}"
                );
            }
        }
    };
    let mut writing = join_all(writers.iter().zip(1..).map(write));
    while tokio::time::timeout(Duration::from_millis(100), &mut writing)
        .await
        .is_err()
    {
        fill();
    }
    fill()
}

#[tokio::test]
async fn writers_fill_quotas_and_gc_makes_room_again() {
    let strew = with_quotas(128).start().await;
    let bucket = strew.bucket("full").await;
    let filled = fill_up(&strew, &[&bucket; 8], 128).await;
    println!("eight writers filled {:.1}% of the quota", filled * 100.0);
    assert!(filled >= 0.85, "{filled}");
    let large = random(1, 64 * MIB);
    let said = put_blindly(&strew, &bucket, "large", &large).await;
    assert!(said.starts_with("HTTP/1.1 507"), "{said}");

    let keys = bucket.keys().await;
    join_all(keys.iter().step_by(2).map(|key| bucket.delete(key))).await;
    strew.run(&["gc"]).await.ok();
    let left = size_of_folder(strew.backend(0)) as f64 / (128 * MIB) as f64;
    println!("deleting half and gc left {:.1}%", left * 100.0);
    assert!(left < 0.65, "{left}");
    bucket.put("large", &large).await;
    for key in keys.iter().skip(1).step_by(2) {
        bucket
            .expect(key, &random(key.parse().unwrap(), 2 * MIB))
            .await;
    }
}
