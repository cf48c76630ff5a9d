//! What goes in comes back, costs what it should, and shows nowhere.

use std::{collections::HashSet, fs};

use md5::{Digest, Md5};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use strew_tests::{
    ALICE, KIB, Kind, MIB, Provider, Relay, Strew, corrupt, files, random, size_of_folder,
};

async fn objects_survive_any_one_backend(sizes: &[usize]) {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("sizes").await;
    let objects: Vec<_> = sizes
        .iter()
        .map(|&size| (size.to_string(), random(size as u64, size)))
        .collect();
    for (key, data) in &objects {
        bucket.put(key, data).await;
    }
    let expect_all = async || {
        for (key, data) in &objects {
            bucket.expect(key, data).await;
        }
    };
    expect_all().await;
    for index in 0..3 {
        strew.stop().await;
        strew.unplug(index);
        strew.serve().await;
        expect_all().await;
        strew.plug_in(index);
    }
    for index in 0..3 {
        strew.stop().await;
        corrupt(strew.backend(index).join("packs"));
        strew.serve().await;
        expect_all().await;
        // Whether or not reads came upon the damage, all of it is gone before the next backend's
        // turn.
        let scrub = strew.run(&["scrub", "--json"]).await.json();
        let blamed = scrub["bad_shares"].as_object().unwrap();
        assert!(
            blamed.keys().all(|name| *name == format!("b{index}")),
            "{scrub}"
        );
        strew.run(&["repair"]).await.ok();
    }
}

#[tokio::test]
async fn objects_come_back_with_any_backend_removed_or_corrupted() {
    objects_survive_any_one_backend(&[0, 1, 4095, 64 * KIB, MIB + 1, 17 * MIB]).await;
}

#[tokio::test]
#[ignore = "reads a gibibyte seven times"]
async fn a_gibibyte_comes_back_with_any_backend_removed_or_corrupted() {
    objects_survive_any_one_backend(&[1024 * MIB]).await;
}

#[tokio::test]
async fn a_gibibyte_comes_back_after_a_restart_without_one_backend() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("large").await;
    let data = random(1, 1024 * MIB);
    bucket
        .s3
        .put_object()
        .bucket("large")
        .key("one")
        .body(data.clone().into())
        .send()
        .await
        .unwrap();
    strew.stop().await;
    strew.unplug(0);
    strew.serve().await;
    let mut body = bucket
        .s3
        .get_object()
        .bucket("large")
        .key("one")
        .send()
        .await
        .unwrap()
        .body;
    let mut rest = &data[..];
    while let Some(piece) = body.try_next().await.unwrap() {
        rest = rest
            .strip_prefix(&piece[..])
            .expect("the bytes are those that were put");
    }
    assert_eq!(rest.len(), 0);
}

#[tokio::test]
async fn random_data_takes_half_again_and_a_shifted_copy_next_to_nothing() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("space").await;
    let data = random(2, 48 * MIB);
    let stored = || size_of_folder(strew.path("backends")) as f64 / data.len() as f64;
    bucket.put("first", &data).await;
    strew.run(&["repair"]).await.ok();
    let first = stored();
    assert!((1.5..=1.6).contains(&first), "{first}");

    let shifted = [b"x", &data[..]].concat();
    bucket.put("shifted", &shifted).await;
    let added = stored() - first;
    assert!(added < 0.02, "{added}");
    bucket.expect("shifted", &shifted).await;
    println!(
        "stored {first:.4} times the data; the shifted copy added {:.2}% of it",
        added * 100.0
    );
}

#[tokio::test]
async fn backends_see_no_content_name_or_fingerprint() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("tax-returns").await;
    let text = "Dear diary, nobody must read this. ".repeat(3000);
    let noise = random(3, 300 * KIB);
    bucket.put("private/diary.txt", text.as_bytes()).await;
    let put = bucket
        .s3
        .put_object()
        .bucket(&bucket.name)
        .key("x-ray.raw")
        .metadata("patient", "Jane Roe, ward 7");
    put.body(noise.clone().into()).send().await.unwrap();
    strew.stop().await;

    let words = [
        "tax-returns",
        "private/diary",
        "x-ray.raw",
        "Jane Roe",
        "Dear diary",
        ALICE.id,
    ];
    let mut secrets: Vec<Vec<u8>> = words.map(Vec::from).into();
    secrets.extend(noise.chunks(KIB).map(Vec::from));
    let mut hashes = fingerprints(&strew);
    assert!(
        hashes.len() >= 3,
        "the catalog's fingerprints were not found"
    );
    for content in [text.as_bytes(), &noise] {
        hashes.extend([
            Md5::digest(content).to_vec(),
            digest(&SHA1_FOR_LEGACY_USE_ONLY, content).as_ref().to_vec(),
        ]);
    }
    secrets.extend(
        hashes
            .into_iter()
            .flat_map(|hash| [hex::encode(&hash).into_bytes(), hash]),
    );

    let beginnings: HashSet<_> = secrets.iter().map(|secret| &secret[..8]).collect();
    for file in files(strew.path("backends")) {
        let seen = [
            file.as_os_str().as_encoded_bytes(),
            &fs::read(&file).unwrap(),
        ]
        .concat();
        let shown = seen.windows(8).find(|window| beginnings.contains(window));
        assert_eq!(shown, None, "{}", file.display());
    }
}

/// Every chunk's fingerprint, from the catalog.
fn fingerprints(strew: &Strew) -> Vec<Vec<u8>> {
    let catalog = rusqlite::Connection::open(strew.data_dir().join("catalog.db")).unwrap();
    let mut query = catalog.prepare("SELECT fingerprint FROM chunks").unwrap();
    query
        .query_map([], |row| row.get(0))
        .unwrap()
        .map(Result::unwrap)
        .collect()
}

/// 2-of-3 on one S3 server, with a relay in between.
pub async fn behind_a_relay() -> (Strew, Relay, Provider) {
    let provider = Provider::start(Kind::S3).await;
    let relay = Relay::to(provider.port).await;
    let backends = ["a", "b", "c"].map(|name| provider.backend_at(relay.port, name));
    (
        Strew::builder().set("backends", backends).start().await,
        relay,
        provider,
    )
}

#[tokio::test]
async fn a_small_range_fetches_little() {
    let (strew, relay, _provider) = behind_a_relay().await;
    let bucket = strew.bucket("ranges").await;
    let data = random(4, 24 * MIB);
    bucket.put("large", &data).await;
    let mut most = 0;
    for start in (0..40)
        .map(|step| step * 613 * KIB + step)
        .chain([data.len() - 4 * KIB])
    {
        relay.take_answered_bytes();
        assert!(
            bucket.get_range("large", start..start + 4 * KIB).await == data[start..][..4 * KIB]
        );
        let fetched = relay.take_answered_bytes() as usize;
        assert!(
            (4 * KIB..512 * KIB).contains(&fetched),
            "{fetched} bytes for the range at {start}"
        );
        most = most.max(fetched);
    }
    println!("a 4 KiB range fetched at most {} KiB", most / KIB);
}

#[tokio::test]
async fn small_objects_share_backend_writes() {
    let (strew, relay, _provider) = behind_a_relay().await;
    let bucket = strew.bucket("small").await;
    relay.set_delay_ms(50);
    relay.take_puts();
    // Signed beforehand, because an unoptimised SDK on one thread cannot keep 64 requests under
    // way.
    let http = strew.http();
    let mut requests = Vec::new();
    for index in 0..1000 {
        let put = bucket
            .s3
            .put_object()
            .bucket("small")
            .key(index.to_string())
            .presigned(crate::server::an_hour());
        requests.push(
            http.put(put.await.unwrap().uri())
                .body(random(index, 4 * KIB)),
        );
    }
    let send = async |request: reqwest::RequestBuilder| {
        assert_eq!(request.send().await.unwrap().status(), 200)
    };
    futures::StreamExt::for_each_concurrent(futures::stream::iter(requests), 64, send).await;
    let writes = relay.take_puts();
    println!("1,000 objects cost {writes} backend writes");
    assert!((3..300).contains(&writes), "{writes}");
    bucket.expect("999", &random(999, 4 * KIB)).await;
}
