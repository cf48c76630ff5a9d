//! A store of each released format opens, and can be recovered. Never change `tests/fixtures`:
//! users have such stores.

use std::{fs, path::PathBuf};

use aws_sdk_s3::{Client, primitives::DateTime, types::*};
use strew_tests::{BOB, Bucket, KIB, MIB, Setup, Strew, files};

const LOCKED_UNTIL: i64 = 32_000_000_000;

fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "fixtures", name]
        .iter()
        .collect()
}

/// Unlike a library's generator, this one gives the same bytes for ever.
fn noise(mut state: u64, len: usize) -> Vec<u8> {
    let mut next = || {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 56) as u8
    };
    (0..len).map(|_| next()).collect()
}

/// A part of 5 MiB that takes next to no room.
fn long_part() -> Vec<u8> {
    b"all work and no play. ".repeat(5 * MIB / 22 + 1)
}

/// The pool as the store was left: `b0` has given way to `b3`, and new packs are Reed-Solomon's.
fn as_left(setup: Setup) -> Setup {
    let backends: Vec<_> = (1..4).map(Setup::folder).collect();
    setup
        .set("backends", backends)
        .set("coding.family", "reed-solomon")
}

fn copy(from: &std::path::Path, to: &std::path::Path) {
    for file in files(from) {
        let target = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, target).unwrap();
    }
}

async fn upload_part(s3: &Client, key: &str, id: &str, number: i32, body: Vec<u8>) {
    s3.upload_part()
        .bucket("kept")
        .key(key)
        .upload_id(id)
        .part_number(number)
        .body(body.into())
        .send()
        .await
        .unwrap();
}

async fn complete(s3: &Client, key: &str, id: &str) {
    let listed = s3
        .list_parts()
        .bucket("kept")
        .key(key)
        .upload_id(id)
        .send()
        .await
        .unwrap();
    let part = |part: &Part| {
        CompletedPart::builder()
            .set_part_number(part.part_number)
            .set_e_tag(part.e_tag.clone())
    };
    let parts = listed
        .parts()
        .iter()
        .map(|listed| part(listed).build())
        .collect();
    let parts = CompletedMultipartUpload::builder()
        .set_parts(Some(parts))
        .build();
    s3.complete_multipart_upload()
        .bucket("kept")
        .key(key)
        .upload_id(id)
        .multipart_upload(parts)
        .send()
        .await
        .unwrap();
}

#[tokio::test]
#[ignore = "makes the fixture of a new format, once"]
async fn make_a_fixture() {
    let target = fixture("format-1");
    assert!(!target.exists(), "a released fixture is never made again");
    let mut strew = Strew::builder().set("chunk_size", "4KiB").start().await;
    let s3 = strew.s3();
    let kept = Bucket {
        s3: strew.s3(),
        name: "kept".into(),
    };
    s3.create_bucket()
        .bucket("kept")
        .object_lock_enabled_for_bucket(true)
        .send()
        .await
        .unwrap();
    let rule = LifecycleRule::builder()
        .id("scratch")
        .status(ExpirationStatus::Enabled)
        .filter(LifecycleRuleFilter::builder().prefix("scratch/").build())
        .expiration(LifecycleExpiration::builder().days(7).build());
    let rules = BucketLifecycleConfiguration::builder()
        .rules(rule.build().unwrap())
        .build()
        .unwrap();
    s3.put_bucket_lifecycle_configuration()
        .bucket("kept")
        .lifecycle_configuration(rules)
        .send()
        .await
        .unwrap();
    kept.put("versioned", &noise(1, 80 * KIB)).await;
    kept.put("deleted", &noise(2, 100)).await;
    let locked = s3
        .put_object()
        .bucket("kept")
        .key("ключ + 100%")
        .body(noise(3, 5000).into());
    let locked = locked
        .content_type("image/png")
        .metadata("colour", "green")
        .tagging("year=2026");
    let until = DateTime::from_secs(LOCKED_UNTIL);
    locked
        .object_lock_mode(ObjectLockMode::Compliance)
        .object_lock_retain_until_date(until)
        .send()
        .await
        .unwrap();
    let mut uploads = Vec::new();
    for key in ["multipart", "unfinished"] {
        let id = s3
            .create_multipart_upload()
            .bucket("kept")
            .key(key)
            .send()
            .await
            .unwrap()
            .upload_id
            .unwrap();
        upload_part(&s3, key, &id, 1, long_part()).await;
        uploads.push(id);
    }
    let bobs = Bucket::create(strew.s3_as(BOB), "bobs").await;
    bobs.put("garbage", &noise(4, 9000)).await;

    // What is above ends up in a snapshot, with moved shares; what is below is in journal entries.
    strew.stop().await;
    strew.configure(|setup| {
        setup
            .set("backends.0.retired", true)
            .push("backends", Setup::folder(3))
    });
    strew.run(&["rebalance"]).await.ok();
    strew.configure(as_left);
    strew.serve().await;
    kept.put("versioned", &noise(5, 80 * KIB)).await;
    kept.put("empty", b"").await;
    kept.delete("deleted").await;
    upload_part(&s3, "multipart", &uploads[0], 2, noise(6, 3000)).await;
    complete(&s3, "multipart", &uploads[0]).await;
    bobs.delete("garbage").await;
    bobs.put("own", &noise(7, 100)).await;
    strew.stop().await;

    fs::remove_dir_all(strew.backend(0)).unwrap();
    ["backends", "strew-data"]
        .iter()
        .for_each(|folder| copy(&strew.path(folder), &target.join(folder)));
    fs::copy(strew.key_file(), target.join("strew-master.key")).unwrap();
}

async fn check(strew: &Strew) {
    let s3 = strew.s3();
    let kept = Bucket {
        s3: strew.s3(),
        name: "kept".into(),
    };
    assert_eq!(
        kept.keys().await,
        ["empty", "multipart", "versioned", "ключ + 100%"]
    );
    kept.expect("empty", b"").await;
    kept.expect("multipart", &[long_part(), noise(6, 3000)].concat())
        .await;
    kept.expect("ключ + 100%", &noise(3, 5000)).await;
    let second = s3
        .head_object()
        .bucket("kept")
        .key("multipart")
        .part_number(2)
        .send()
        .await
        .unwrap();
    assert_eq!(
        (second.content_length, second.parts_count),
        (Some(3000), Some(2))
    );

    let history = s3
        .list_object_versions()
        .bucket("kept")
        .send()
        .await
        .unwrap();
    assert_eq!(
        (history.versions().len(), history.delete_markers().len()),
        (6, 1)
    );
    for (key, index, content) in [
        ("versioned", 0, noise(5, 80 * KIB)),
        ("versioned", 1, noise(1, 80 * KIB)),
        ("deleted", 0, noise(2, 100)),
    ] {
        let version = history
            .versions()
            .iter()
            .filter(|version| version.key() == Some(key))
            .nth(index)
            .unwrap();
        let object = s3
            .get_object()
            .bucket("kept")
            .key(key)
            .set_version_id(version.version_id.clone())
            .send()
            .await;
        assert!(
            object.unwrap().body.collect().await.unwrap().to_vec() == content,
            "{key} {index}"
        );
    }

    let head = s3
        .head_object()
        .bucket("kept")
        .key("ключ + 100%")
        .send()
        .await
        .unwrap();
    assert_eq!(
        (head.content_type(), &*head.metadata().unwrap()["colour"]),
        (Some("image/png"), "green")
    );
    assert_eq!(
        head.object_lock_retain_until_date,
        Some(DateTime::from_secs(LOCKED_UNTIL))
    );
    let tags = s3
        .get_object_tagging()
        .bucket("kept")
        .key("ключ + 100%")
        .send()
        .await
        .unwrap()
        .tag_set;
    assert_eq!((tags[0].key(), tags[0].value()), ("year", "2026"));
    let rules = s3
        .get_bucket_lifecycle_configuration()
        .bucket("kept")
        .send()
        .await
        .unwrap();
    assert_eq!(rules.rules()[0].expiration().unwrap().days, Some(7));

    let bobs = Bucket {
        s3: strew.s3_as(BOB),
        name: "bobs".into(),
    };
    assert_eq!(bobs.keys().await, ["own"]);
    bobs.expect("own", &noise(7, 100)).await;

    // Cuts and fingerprints are those of the release that wrote the store, so known content adds no
    // pack.
    let packs = || {
        files(strew.path("backends"))
            .into_iter()
            .filter(|file| file.iter().any(|step| step == "packs"))
    };
    let before: Vec<_> = packs().collect();
    kept.put("again", &noise(1, 80 * KIB)).await;
    assert!(packs().all(|pack| before.contains(&pack)));

    let uploads = s3
        .list_multipart_uploads()
        .bucket("kept")
        .send()
        .await
        .unwrap();
    complete(&s3, "unfinished", uploads.uploads()[0].upload_id().unwrap()).await;
    kept.expect("unfinished", &long_part()).await;
}

fn unpack(name: &str) -> Strew {
    let strew = as_left(Strew::builder())
        .set("upkeep.gc_period", "0s")
        .write();
    copy(&fixture(name), &strew.path(""));
    strew
}

#[tokio::test]
async fn a_store_of_format_1_opens() {
    let mut strew = unpack("format-1");
    strew.run(&["scrub"]).await.ok();
    strew.serve().await;
    check(&strew).await;
}

#[tokio::test]
async fn a_store_of_format_1_is_recovered_from_any_two_backends() {
    let recover = async |gone: usize| {
        let mut strew = unpack("format-1");
        fs::remove_dir_all(strew.data_dir()).unwrap();
        strew.unplug(gone);
        strew.run(&["recover"]).await.ok();
        strew.serve().await;
        check(&strew).await;
    };
    futures::future::join_all((1..4).map(&recover)).await;
}
