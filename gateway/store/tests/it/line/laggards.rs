//! Writes to a pool in which one backend is much slower than the rest.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use strew_store::Job;
use tokio::time::sleep;

use super::{
    clients::timed,
    shared::{MIB, Site},
};
use crate::{
    faulty::Mood,
    rig::{Rig, get, put, random, run},
};

/// Large enough for a pack of its own.
const OBJECT: usize = MIB;

/// Writes an object, and returns the seconds that this took.
async fn write(site: &Site, seed: u64) -> f64 {
    let data = random(seed, OBJECT);
    let (result, seconds) = timed(put(&site.store, &site.bucket, &seed.to_string(), &data)).await;
    result.unwrap();
    seconds
}

/// A 2-of-`n` pool whose last backend has proved to be 900 ms away.
async fn with_laggard(rig: Rig) -> Site {
    let site = Site::of(rig).await;
    let laggard = site.backends.last().unwrap();
    laggard.round_trip_ms.store(900, SeqCst);
    for seed in 100..108 {
        write(&site, seed).await;
    }
    sleep(Duration::from_secs(10)).await;
    site
}

#[tokio::test(start_paused = true)]
async fn a_laggard_is_not_waited_for_and_still_gets_its_shares() {
    let site = with_laggard(Rig::new(1, 2, 4)).await;
    let seconds = write(&site, 1).await;
    assert!(seconds < 0.5, "{seconds}");
    assert!(site.incomplete_packs() > 0);
    sleep(Duration::from_secs(3)).await;
    site.assert_sound().await;
    site.rig.backends[0].set(Mood::Down);
    site.rig.backends[1].set(Mood::Down);
    let read = get(&site.store, &site.bucket, "1").await.unwrap();
    assert!(read == Some(random(1, OBJECT)));
}

#[tokio::test(start_paused = true)]
async fn a_laggard_is_waited_for_until_one_share_is_spare() {
    let three = with_laggard(Rig::new(1, 2, 3)).await;
    assert!(write(&three, 1).await > 0.9);
    assert_eq!(three.incomplete_packs(), 0);

    let four = with_laggard(Rig::new(1, 2, 4)).await;
    four.rig.backends[0].set(Mood::ReadOnly);
    assert!(write(&four, 1).await > 0.9);
}

#[tokio::test(start_paused = true)]
async fn equally_fast_backends_all_have_their_shares_at_the_reply() {
    let site = Site::new(2, 5).await;
    for seed in 0..12 {
        write(&site, seed).await;
        assert_eq!(site.incomplete_packs(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn repair_sends_the_late_shares_that_had_no_memory() {
    let mut rig = Rig::new(1, 2, 4);
    rig.options.memory = 64 << 20;
    let site = with_laggard(rig).await;
    site.backends[3].round_trip_ms.store(8000, SeqCst);
    site.backends[3].puts.store(0, SeqCst);
    for seed in 0..8 {
        write(&site, seed).await;
    }
    sleep(Duration::from_secs(30)).await;
    let late = site.backends[3].puts.load(SeqCst);
    assert!((1..8).contains(&late), "{late}");
    assert!(site.incomplete_packs() > 0);
    site.backends[3].round_trip_ms.store(60, SeqCst);
    run(&site.store, Job::Repair).await.unwrap();
    site.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn repair_leaves_a_share_that_is_still_on_its_way() {
    let site = with_laggard(Rig::new(1, 2, 4)).await;
    // Otherwise the write would start a probe, which repair waits for.
    site.store.probe().await;
    site.backends[3].round_trip_ms.store(1900, SeqCst);
    site.backends[3].puts.store(0, SeqCst);
    write(&site, 1).await;
    let late = site.backends[3].puts.load(SeqCst);
    site.backends[3].round_trip_ms.store(1, SeqCst);
    run(&site.store, Job::Repair).await.unwrap();
    assert_eq!(site.backends[3].puts.load(SeqCst), late);
    sleep(Duration::from_secs(3)).await;
    site.assert_sound().await;
}
