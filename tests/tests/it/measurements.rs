//! The figures in docs/. These print what they measure and judge no time. docs/benchmarks.md has
//! the command.

use std::time::Instant;

use bytes::Bytes;
use futures::{StreamExt, stream};
use strew_tests::{Bucket, KIB, MIB, Postgres, Strew, random, size_of_folder};

use crate::{
    backends::{healed, mixed_pool},
    data_path::behind_a_relay,
    server::an_hour,
};

/// Seconds for a PUT, through a client that hashes nothing.
async fn put(http: &reqwest::Client, bucket: &Bucket, key: &str, data: Bytes) -> f64 {
    let signed = bucket
        .s3
        .put_object()
        .bucket(&bucket.name)
        .key(key)
        .presigned(an_hour())
        .await
        .unwrap();
    let start = Instant::now();
    http.put(signed.uri())
        .body(data)
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    start.elapsed().as_secs_f64()
}

/// Seconds for a GET.
async fn get(http: &reqwest::Client, bucket: &Bucket, key: &str, mut expected: &[u8]) -> f64 {
    let signed = bucket
        .s3
        .get_object()
        .bucket(&bucket.name)
        .key(key)
        .presigned(an_hour())
        .await
        .unwrap();
    let start = Instant::now();
    let mut response = http.get(signed.uri()).send().await.unwrap();
    while let Some(piece) = response.chunk().await.unwrap() {
        expected = expected
            .strip_prefix(&piece[..])
            .expect("the bytes are those that were put");
    }
    assert!(expected.is_empty());
    start.elapsed().as_secs_f64()
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a measurement"]
async fn speed_with_50_ms_added_to_every_backend_request() {
    let (strew, relay, _provider) = behind_a_relay().await;
    let http = strew.http();
    let bucket = strew.bucket("far").await;
    let mut speeds: [[Vec<f64>; 2]; 2] = Default::default();
    for round in 0..6 {
        relay.set_delay_ms(round % 2 * 50);
        let key = round.to_string();
        let data = random(round, 256 * MIB);
        let [puts, gets] = &mut speeds[round as usize % 2];
        puts.push(256.0 / put(&http, &bucket, &key, data.clone()).await);
        gets.push(256.0 / get(&http, &bucket, &key, &data).await);
    }
    for (delay, [put, get]) in [0, 50].into_iter().zip(speeds.map(|pair| pair.map(median))) {
        println!("{delay} ms added: PUT {put:.0} MiB/s, GET {get:.0} MiB/s");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a measurement"]
async fn cold_reads_with_the_cache_off_and_on() {
    let (mut strew, relay, _provider) = behind_a_relay().await;
    let bucket = strew.bucket("far").await;
    let data = random(0, 256 * MIB);
    put(&strew.http(), &bucket, "cold", data.clone()).await;
    for delay in [0, 50] {
        relay.set_delay_ms(delay);
        let mut speeds: [Vec<f64>; 2] = Default::default();
        // Starting without a cache also empties it.
        for round in 0..10 {
            strew.configure(|setup| setup.set("cache.size", ["0", "1GiB"][round % 2]));
            strew.restart().await;
            speeds[round % 2].push(256.0 / get(&strew.http(), &bucket, "cold", &data).await);
        }
        let [off, on] = speeds.map(median);
        println!("{delay} ms added: {off:.0} MiB/s with the cache off, {on:.0} MiB/s with it on");
    }
}

#[tokio::test]
#[ignore = "a measurement"]
async fn first_requests_after_a_backend_hangs() {
    let (strew, providers) = mixed_pool().await;
    let http = strew.http();
    let bucket = strew.bucket("hung").await;
    let data = random(0, MIB);
    put(&http, &bucket, "old", data.clone()).await;
    for ((provider, name), seed) in providers.iter().zip(["S3", "Azure", "WebDAV"]).zip(1..) {
        healed(&strew).await;
        provider.signal("STOP");
        let write = |seed| put(&http, &bucket, "new", random(seed, MIB));
        let (read, written) = tokio::join!(get(&http, &bucket, "old", &data), write(seed));
        let next = write(seed + 10).await;
        println!(
            "{name} hangs: first GET {read:.2} s, first PUT {written:.2} s, next PUT {next:.2} s"
        );
        provider.signal("CONT");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a measurement"]
async fn catalog_rows_and_bytes() {
    for (count, size) in [(128, 16 * MIB), (20_000, 4 * KIB)] {
        let postgres = Postgres::start().await;
        let mut strew = Strew::builder()
            .set("catalog.url", postgres.url())
            .start()
            .await;
        let http = strew.http();
        let bucket = strew.bucket("measured").await;
        let store = async |seed| {
            put(
                &http,
                &bucket,
                &format!("photos/2024/holiday/IMG_{seed:08}.jpg"),
                random(seed, size),
            )
            .await;
        };
        let start = Instant::now();
        stream::iter(0..count)
            .for_each_concurrent(if size > MIB { 4 } else { 64 }, store)
            .await;
        println!(
            "{count} objects of {size} bytes in {:.1?}; table|rows|bytes with indexes:",
            start.elapsed()
        );
        strew.stop().await;
        postgres.query("VACUUM ANALYZE").await;
        let tables = "SELECT relname, n_live_tup, pg_total_relation_size(relid) FROM \
                      pg_stat_user_tables ORDER BY 3 DESC";
        println!("{}", postgres.query(tables).await);
        strew.configure(|setup| setup.set("catalog", serde_json::Value::Null));
        let start = Instant::now();
        strew.run(&["recover"]).await.ok();
        println!(
            "in SQLite: {} bytes, recovered in {:.1?}\n",
            size_of_folder(strew.data_dir()),
            start.elapsed()
        );
    }
}
