//! The requests and bytes that a read costs.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use futures::TryStreamExt;
use tokio::time::sleep;

use super::{
    clients::{self, timed},
    shared::{MB, MIB, Site},
};
use crate::rig::{get, put, random};

#[tokio::test(start_paused = true)]
async fn reading_256_mib_takes_at_most_64_gets_at_a_backend() {
    let mut site = Site::new(2, 3).await;
    let data = random(1, 256 * MIB);
    site.up.set_speed(50 * MB);
    clients::upload(&site, "key", &data).await;
    for (speed, in_ranges) in [(2 * MB, true), (2 * MB, false), (100 * MB, true)] {
        // A new process knows nothing of the line.
        site.store.close().await;
        site.store = site.rig.open().await;
        site.down.set_speed(speed);
        site.down.take_carried();
        site.take_gets();
        if in_ranges {
            let pause = clients::download(&site, "key", &data).await;
            assert!(pause < Duration::from_secs(50), "{pause:?}");
        } else {
            let read = get(&site.store, &site.bucket, "key").await.unwrap();
            assert!(read.unwrap() == data);
        }
        let gets = site.take_gets();
        let bytes = site.down.take_carried() as f64 / data.len() as f64;
        let figures =
            format!("{speed} B/s, ranges {in_ranges}: {gets} GETs, {bytes:.3}x the bytes");
        println!("{figures}");
        assert!(gets <= 64 && bytes < 1.05, "{figures}");
    }
}

#[tokio::test(start_paused = true)]
async fn ten_ranges_at_once_keep_moving_on_a_very_slow_line() {
    let site = Site::new(2, 3).await;
    let data = random(1, 80 * MIB);
    clients::upload(&site, "key", &data).await;
    site.down.set_speed(MB / 4);
    site.down.take_carried();
    let pause = clients::download(&site, "key", &data).await;
    assert!(pause < Duration::from_secs(55), "{pause:?}");
    let bytes = site.down.take_carried() as f64 / data.len() as f64;
    assert!(bytes < 1.05, "{bytes}");
}

#[tokio::test(start_paused = true)]
async fn a_client_that_reads_little_gets_it_soon_and_causes_a_small_fetch() {
    let site = Site::new(2, 3).await;
    let data = random(1, 32 * MIB);
    put(&site.store, &site.bucket, "key", &data).await.unwrap();
    site.down.set_speed(2 * MB);
    get(&site.store, &site.bucket, "key").await.unwrap();
    site.down.take_carried();
    let object = site.store.object(&site.bucket, "key", None).await.unwrap();
    let mut reader = site.store.read(&object, 0..object.size).unwrap();
    let (first, seconds) = timed(reader.try_next()).await;
    assert!(data.starts_with(&first.unwrap().unwrap()));
    assert!(seconds < 1.0, "{seconds}");
    sleep(Duration::from_mins(1)).await;
    let fetched = site.down.take_carried();
    assert!(fetched < 3 * MIB as u64 / 2, "{fetched}");
}

#[tokio::test(start_paused = true)]
async fn clients_that_have_stopped_reading_block_no_one() {
    let site = Site::new(2, 3).await;
    let data = random(1, 32 * MIB);
    put(&site.store, &site.bucket, "key", &data).await.unwrap();
    let object = site.store.object(&site.bucket, "key", None).await.unwrap();
    let mut stopped = Vec::new();
    for _ in 0..12 {
        let mut reader = site.store.read(&object, 0..8 * MIB as u64).unwrap();
        reader.try_next().await.unwrap();
        stopped.push(reader);
    }
    let (read, seconds) = timed(get(&site.store, &site.bucket, "key")).await;
    assert!(read.unwrap().unwrap() == data);
    // At worst, a round trip for each small segment.
    assert!(seconds < 12.0, "{seconds}");
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_stops_answering_is_still_hedged() {
    for slow in 0..3 {
        let site = Site::new(2, 3).await;
        let data = random(1, 16 * MIB);
        put(&site.store, &site.bucket, "key", &data).await.unwrap();
        site.backends[slow].round_trip_ms.store(600_000, SeqCst);
        let (read, seconds) = timed(get(&site.store, &site.bucket, "key")).await;
        assert!(read.unwrap().unwrap() == data);
        assert!(seconds < 3.0, "{seconds}");
    }
}
