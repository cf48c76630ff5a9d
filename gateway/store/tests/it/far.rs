//! Providers that are far away and bill for requests: round trips, and how many requests there are.
//! Times are those of the paused clock.

use std::time::Duration;

use futures::future::join_all;
use object_store::{ObjectStoreExt, path::Path};
use strew_store::*;
use tokio::time::{Instant, sleep};

use crate::{
    faulty::{Mood, Requests},
    rig::{self, Rig, delete, get, put, random, run},
};

/// The latency of a backend. `Faulty` adds 2 to 16 ms.
const FAR: Duration = Duration::from_millis(60);
const ROUND_TRIP: Duration = Duration::from_millis(76);

/// A store of 2-of-3 whose start-up is over.
async fn far_store(seed: u64) -> (Rig, Store, Bucket) {
    let mut rig = Rig::new(seed, 2, 3);
    rig.options.chunk_size = 64 << 10;
    rig.backends.iter().for_each(|it| it.set_latency(FAR));
    let (store, bucket) = rig.init().await;
    sleep(Duration::from_secs(30)).await;
    store.set_note("warm", Vec::new(), None).await.unwrap();
    requests(&rig);
    (rig, store, bucket)
}

fn requests(rig: &Rig) -> Vec<Requests> {
    rig.backends.iter().map(|it| it.take_requests()).collect()
}

async fn timed<T>(work: impl Future<Output = Result<T>>) -> Duration {
    let start = Instant::now();
    work.await.unwrap();
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn a_lone_small_write_takes_one_round_trip_and_one_put() {
    let (rig, store, bucket) = far_store(1).await;
    for seed in 0..20 {
        sleep(Duration::from_secs(2 << (seed % 8))).await;
        let took = timed(put(&store, &bucket, "key", &random(seed, 4096))).await;
        assert!(took <= ROUND_TRIP, "{took:?}");
        sleep(Duration::from_secs(2)).await;
        assert!(timed(delete(&store, &bucket, "key")).await <= ROUND_TRIP);
    }
    for requests in requests(&rig) {
        assert_eq!((requests.puts, requests.lists), (40, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_backend_costs_one_of_its_round_trips() {
    let (rig, store, bucket) = far_store(2).await;
    rig.backends[0].set_latency(10 * FAR);
    for seed in 0..10 {
        sleep(Duration::from_millis(300 * seed)).await;
        let took = timed(put(&store, &bucket, "key", &random(seed, 4096))).await;
        assert!(took <= 13 * FAR, "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn clients_side_by_side_do_not_wait_for_each_other() {
    let (mut rig, store, bucket) = far_store(3).await;
    let other = Store::join(rig.options.clone()).await.unwrap();
    let client = async |number: u64| {
        let store = if number < 7 { &store } else { &other };
        for seed in 100 * number..100 * number + 20 {
            put(store, &bucket, &seed.to_string(), &random(seed, 2000)).await?;
        }
        Ok(())
    };
    for took in join_all((0..10).map(|number| timed(client(number)))).await {
        assert!(took <= 20 * ROUND_TRIP * 5 / 4, "{took:?}");
    }
    drop((store, other));
    rig.lose_host();
    rig.backends[0].set(Mood::Down);
    let recovery = rig.recover(false).await.unwrap();
    assert_eq!((recovery.objects, recovery.proven), (200, true));
}

/// Writes "first" and "second" in two entries that are under way together, and returns the name of the
/// earlier entry.
async fn overlapping_writes(rig: &Rig, store: &Store, bucket: &Bucket) -> Path {
    overlapping_writes_of(rig, store, bucket, [1, 2]).await
}

async fn overlapping_writes_of(rig: &Rig, store: &Store, bucket: &Bucket, seeds: [u64; 2]) -> Path {
    let before = rig.backends[0].sent().len();
    let [first, second] = seeds.map(|seed| random(seed, 2000));
    let later = async {
        sleep(FAR / 2).await;
        put(store, bucket, "second", &second).await
    };
    futures::try_join!(put(store, bucket, "first", &first), later).unwrap();
    rig.backends[0].sent().swap_remove(before).0
}

#[tokio::test(start_paused = true)]
async fn a_crash_that_stores_only_the_later_of_two_entries_leaves_no_gap() {
    for shares_left in [0, 1] {
        let (mut rig, store, bucket) = far_store(4).await;
        let earlier = overlapping_writes(&rig, &store, &bucket).await;
        drop(store);
        for backend in &rig.backends[shares_left..] {
            backend.objects.delete(&earlier).await.unwrap();
        }
        rig.lose_host();
        let recovery = rig.recover(false).await.unwrap();
        assert_eq!((recovery.objects, recovery.proven), (0, true));
        assert!(recovery.warnings[0].contains("never acknowledged"));

        let store = rig.open().await;
        put(&store, &bucket, "third", &random(3, 10)).await.unwrap();
        assert!(run(&store, Job::Gc).await.unwrap().is_clean());
        assert!(store.status().await.unwrap().is_clean());
    }
}

#[tokio::test(start_paused = true)]
async fn an_absent_backend_that_could_complete_the_earlier_entry_leaves_both_in_doubt() {
    let (mut rig, store, bucket) = far_store(5).await;
    let earlier = overlapping_writes(&rig, &store, &bucket).await;
    drop(store);
    rig.backends[0].objects.delete(&earlier).await.unwrap();
    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    assert!(!rig.recover(false).await.unwrap().proven);
    let store = rig.open().await;
    store.set_note("parted", Vec::new(), None).await.unwrap();
    rig.set_all(Mood::Sound);
    store.probe().await;
    assert_eq!(rig::salvage(&store).await.unwrap().count, 2);
    let second = get(&store, &bucket, "second").await;
    assert_eq!(second, Ok(Some(random(2, 2000))));
}

#[tokio::test(start_paused = true)]
async fn salvage_does_not_count_an_overwrite_that_a_crash_has_cut_off() {
    let (mut rig, store, bucket) = far_store(15).await;
    rig.backends[1].set(Mood::Down);
    let old = random(3, 2000);
    put(&store, &bucket, "second", &old).await.unwrap();
    let earlier = overlapping_writes(&rig, &store, &bucket).await;
    drop(store);
    rig.backends[0].objects.delete(&earlier).await.unwrap();
    rig.backends[1].set(Mood::Sound);
    rig.backends[2].set(Mood::Down);
    rig.lose_host();
    rig.recover(true).await.unwrap();
    let store = rig.open().await;
    store.set_note("parted", Vec::new(), None).await.unwrap();
    rig.set_all(Mood::Sound);
    store.probe().await;
    assert!(rig::salvage(&store).await.unwrap().is_clean());
    assert_eq!(get(&store, &bucket, "second").await, Ok(Some(old)));
}

#[tokio::test(start_paused = true)]
async fn an_accepted_gap_does_not_let_in_an_overwrite_that_a_crash_has_cut_off() {
    let (mut rig, store, bucket) = far_store(16).await;
    store
        .set_note("in the gap", Vec::new(), None)
        .await
        .unwrap();
    let (gap, _) = rig.backends[0].sent().pop().unwrap();
    let old = random(3, 2000);
    put(&store, &bucket, "second", &old).await.unwrap();
    // The overwrite needs the chunk of the entry that is cut off.
    let earlier = overlapping_writes_of(&rig, &store, &bucket, [1, 1]).await;
    drop(store);
    for backend in &rig.backends {
        backend.objects.delete(&gap).await.unwrap();
        backend.objects.delete(&earlier).await.unwrap();
    }
    rig.lose_host();
    rig.recover(true).await.unwrap();
    let found = get(&rig.open().await, &bucket, "second").await;
    assert!(found == Ok(Some(old)), "{found:?}");
}

#[tokio::test(start_paused = true)]
async fn a_moment_later_the_loss_of_the_earlier_entry_is_a_gap() {
    let (mut rig, store, bucket) = far_store(6).await;
    let earlier = overlapping_writes(&rig, &store, &bucket).await;
    sleep(Duration::from_secs(2)).await;
    drop(store);
    for backend in &rig.backends {
        backend.objects.delete(&earlier).await.unwrap();
    }
    rig.lose_host();
    let error = rig.recover(false).await.unwrap_err();
    assert!(error.to_string().contains("has a gap"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn an_earlier_entry_that_a_crash_left_at_k_shares_is_made_whole() {
    let (mut rig, store, bucket) = far_store(7).await;
    let earlier = overlapping_writes(&rig, &store, &bucket).await;
    drop(store);
    rig.backends[0].objects.delete(&earlier).await.unwrap();
    rig.lose_host();
    rig.recover(false).await.unwrap();
    let store = rig.open().await;
    put(&store, &bucket, "third", &random(3, 10)).await.unwrap();
    drop(store);
    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    assert_eq!(rig.recover(false).await.unwrap().objects, 3);
}

#[tokio::test(start_paused = true)]
async fn a_far_gateway_that_was_superseded_acknowledges_nothing() {
    // The new claimant may be allowed to delete, or only to overwrite.
    for (mood, pause) in [(Mood::Sound, 0), (Mood::Undeleting, 0), (Mood::Sound, 15)] {
        let (mut rig, old, bucket) = far_store(8).await;
        let _old_host = rig.lose_host();
        let write = async {
            for count in 0.. {
                let key = count.to_string();
                if let Err(error) = put(&old, &bucket, &key, &random(count, 100)).await {
                    assert!(matches!(error, Error::Superseded(_)), "{error}");
                    return count;
                }
                assert!(count < 200, "the old gateway goes on");
                sleep(Duration::from_secs(pause)).await;
            }
            unreachable!()
        };
        let recover = Store::recover(rig.options_seeing(mood), false, |_, _| {});
        let (acknowledged, recovery) = futures::join!(write, recover);
        assert!(recovery.unwrap().objects >= acknowledged, "{mood:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_gateway_notices_a_takeover_within_half_a_minute() {
    let (mut rig, old, _) = far_store(9).await;
    let _old_host = rig.lose_host();
    rig.recover(false).await.unwrap();
    let stopped = tokio::time::timeout(Duration::from_secs(30), old.superseded()).await;
    assert!(matches!(stopped, Ok(Error::Superseded(_))));
}

#[tokio::test(start_paused = true)]
async fn gc_gathers_small_writes_and_small_packs_into_one_pack() {
    let (mut rig, store, bucket) = far_store(10).await;
    let size = |seed: u64| if seed < 16 { 250_000 } else { 3000 };
    for seed in 0..40 {
        let data = random(seed, size(seed));
        put(&store, &bucket, &seed.to_string(), &data)
            .await
            .unwrap();
    }
    assert_eq!(rig.backends[0].paths("packs").await.len(), 16);

    // The journal keeps the small writes until their pack is confirmed.
    rig.backends[0].set(Mood::Dropping("packs"));
    let report = run(&store, Job::Gc).await.unwrap();
    assert!(
        report.problems[0].contains("stay in the journal"),
        "{report:?}"
    );
    rig.set_all(Mood::Sound);
    for job in [Job::Repair, Job::Gc] {
        assert!(run(&store, job).await.unwrap().is_clean());
    }
    assert!(rig.backends[0].paths("packs").await.len() <= 2);
    let loose = "SELECT COUNT(*) FROM loose";
    assert_eq!(rig.catalog().query_row(loose, [], |row| row.get(0)), Ok(0));

    drop(store);
    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    rig.recover(false).await.unwrap();
    let store = rig.open().await;
    for seed in 0..40 {
        let data = get(&store, &bucket, &seed.to_string()).await.unwrap();
        assert!(data == Some(random(seed, size(seed))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_loose_chunk_that_the_catalog_damages_is_neither_served_nor_gathered() {
    let (rig, store, bucket) = far_store(11).await;
    let data = random(1, 3000);
    put(&store, &bucket, "key", &data).await.unwrap();
    let damage = "UPDATE loose SET sealed = zeroblob(length(sealed))";
    assert_eq!(rig.catalog().execute(damage, []), Ok(1));
    assert!(get(&store, &bucket, "key").await.is_err());
    let report = run(&store, Job::Gc).await.unwrap();
    assert!(report.problems[0].contains("catalog is damaged"));
    store.close().await;
    rig.recover(false).await.unwrap();
    assert_eq!(get(&rig.open().await, &bucket, "key").await, Ok(Some(data)));
}

/// The periods are a tenth of the defaults, so that the test is short.
fn hasten_upkeep(rig: &mut Rig) {
    let upkeep = &mut rig.options.upkeep;
    upkeep.gc_period /= 10;
    upkeep.usage_period /= 10;
}

#[tokio::test(start_paused = true)]
async fn an_idle_gateway_lists_next_to_nothing() {
    let mut rig = Rig::new(12, 2, 3);
    hasten_upkeep(&mut rig);
    rig.options.pool.backends[0].quota = Some(1 << 30);
    let (store, bucket) = rig.init().await;
    store.start_upkeep();
    put(&store, &bucket, "key", &random(1, 3000)).await.unwrap();
    sleep(Duration::from_mins(20)).await;
    requests(&rig);
    // Six periods of gc, and 36 of measuring.
    sleep(Duration::from_mins(36)).await;
    for requests in requests(&rig) {
        assert!(requests.puts == 0 && requests.lists <= 3, "{requests:?}");
        assert!(requests.gets <= 36 + 10, "{requests:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_gc_is_tried_ever_more_seldom() {
    let rig = Rig::new(13, 2, 3);
    let (store, _) = rig.init().await;
    store.close().await;
    // After a recovery a snapshot is due, which gc cannot write.
    rig.recover(false).await.unwrap();
    rig.backends[0].set(Mood::Refusing("snapshots"));
    let store = rig.open().await;
    store.start_upkeep();
    let mut ends = std::collections::BTreeSet::new();
    for _ in 0..64 {
        sleep(Duration::from_secs(30)).await;
        let jobs = store.status().await.unwrap().jobs;
        ends.extend(
            jobs.iter()
                .filter(|it| it.job == Job::Gc)
                .map(|it| it.finished),
        );
    }
    ends.remove(&None);
    // At once, and after 2, 4, 8 and 16 minutes.
    assert_eq!(ends.len(), 5);
}

#[tokio::test(start_paused = true)]
async fn the_background_scrub_checks_a_slice_at_a_time_and_everything_in_its_period() {
    let mut rig = Rig::new(14, 2, 3);
    rig.options.upkeep.scrub_period = Duration::from_hours(24);
    rig.options.upkeep.gc_period = Duration::ZERO;
    rig.options.upkeep.quick_scrub_period = Duration::ZERO;
    let (store, bucket) = rig.init().await;
    for seed in 0..24 {
        put(&store, &bucket, "key", &random(seed, 20_000))
            .await
            .unwrap();
    }
    for path in rig.backends[0].paths("packs").await {
        rig.backends[0]
            .objects
            .put(&path, "rot".into())
            .await
            .unwrap();
    }
    store.start_upkeep();
    let mut found = Vec::new();
    for slice in 1..=4 {
        rig.options
            .environment
            .set_clock_error(slice * 6 * 3_600_000);
        sleep(Duration::from_secs(30)).await;
        found.push(store.status().await.unwrap().backends[0].traffic.bad_shares);
    }
    assert!(found[0] < 16 && found[3] == 24, "{found:?}");
}
