//! Uploads over a line whose speed nobody has configured.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use tokio::time::{sleep, timeout};

use super::{
    clients::{self, timed},
    shared::{MB, MIB, Site},
};
use crate::rig::{OWNER, get, put, random};

/// Well within the minute after which clients give up.
const PATIENCE: Duration = Duration::from_secs(45);

async fn fills_the_line_and_keeps_no_client_waiting(speed: u64) {
    let site = Site::new(2, 3).await;
    let data = random(1, 100 * MB as usize);
    let coded = 1.5 * data.len() as f64;
    site.store.start_upkeep();
    site.up.set_speed(speed);
    let (longest_wait, seconds) = timed(clients::upload(&site, "key", &data)).await;
    let time = seconds / (coded / speed as f64);
    let bytes = site.up.take_carried() as f64 / coded;
    let figures = format!("{time:.3}x the time, {bytes:.3}x the bytes, waits of {longest_wait:?}");
    println!("{figures}");
    assert!(time < 1.1 && bytes < 1.05, "{figures}");
    assert!(longest_wait < PATIENCE, "{figures}");
    site.assert_sound().await;
    clients::download(&site, "key", &data).await;

    // The ballast has waited for the line.
    sleep(Duration::from_mins(4)).await;
    let ballast = site.up.take_carried() as usize;
    assert!(ballast > 3 * 5 * MIB, "{ballast}");
}

#[tokio::test(start_paused = true)]
async fn ten_parts_at_once_fit_two_megabytes_a_second() {
    fills_the_line_and_keeps_no_client_waiting(2 * MB).await;
}

#[tokio::test(start_paused = true)]
async fn ten_parts_at_once_fit_a_quarter_megabyte_a_second() {
    fills_the_line_and_keeps_no_client_waiting(MB / 4).await;
}

#[tokio::test(start_paused = true)]
async fn a_fast_line_is_filled_after_a_short_start() {
    let site = Site::new(2, 3).await;
    let data = random(1, 100 * MB as usize);
    site.up.set_speed(50 * MB);
    let (_, seconds) = timed(clients::upload(&site, "key", &data)).await;
    // The line needs three seconds, and the first and the last requests a few round trips.
    assert!(seconds < 3.8, "{seconds}");
    let puts = site.backends[0].puts.load(SeqCst);
    assert!(puts <= 20, "{puts}");
}

#[tokio::test(start_paused = true)]
async fn small_writes_pass_a_saturated_line() {
    let site = Site::new(2, 3).await;
    site.up.set_speed(MB / 4);
    let small_writes = async {
        for seed in 10..20 {
            sleep(Duration::from_secs(7)).await;
            let data = random(seed, 4096);
            let (result, seconds) = timed(put(&site.store, &site.bucket, "small", &data)).await;
            result.unwrap();
            assert!(seconds < 8.0, "{seconds}");
        }
    };
    let data = random(1, 24 * MIB);
    tokio::join!(clients::upload(&site, "key", &data), small_writes);
    site.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn a_short_body_overtakes_long_ones() {
    let site = Site::new(2, 3).await;
    site.up.set_speed(MB / 4);
    let short = async {
        sleep(Duration::from_secs(20)).await;
        // Socket buffers hold all of it, so its client waits for the reply from the start.
        let data = random(2, MIB);
        let (result, seconds) = timed(put(&site.store, &site.bucket, "short", &data)).await;
        result.unwrap();
        assert!(seconds < PATIENCE.as_secs_f64(), "{seconds}");
    };
    let data = random(1, 32 * MIB);
    tokio::join!(clients::upload(&site, "key", &data), short);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_upload_does_not_hold_up_younger_ones() {
    let site = Site::new(2, 3).await;
    site.up.set_speed(MB);
    let mut stalled = site.store.upload(OWNER, None).await.unwrap();
    stalled.write(random(2, MIB / 2)).await.unwrap();
    let data = random(1, 20 * MB as usize);
    let (_, seconds) = timed(clients::upload(&site, "key", &data)).await;
    assert!(seconds < 33.0, "{seconds}");
}

#[tokio::test(start_paused = true)]
async fn a_second_try_sends_only_what_the_first_did_not() {
    for pause in [0, 30] {
        let site = Site::new(2, 3).await;
        site.up.set_speed(MB / 4);
        let data = random(1, 8 * MIB);
        let first_try = put(&site.store, &site.bucket, "key", &data);
        assert!(timeout(Duration::from_secs(30), first_try).await.is_err());
        sleep(Duration::from_secs(pause)).await;
        put(&site.store, &site.bucket, "key", &data).await.unwrap();
        let bytes = site.up.take_carried() as f64 / (1.5 * data.len() as f64);
        assert!(bytes < 1.05, "{bytes}");
        assert!(get(&site.store, &site.bucket, "key").await.unwrap() == Some(data));
    }
}
