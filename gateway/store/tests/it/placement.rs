//! Pools with more backends than shares: their room, their spares and their domains.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use object_store::ObjectStoreExt;
use strew_store::*;
use tokio::time::sleep;

use crate::{
    faulty::Mood,
    rig::{Rig, delete, get, put, random, run},
};

const KB: u64 = 1000;

/// A pool of k-of-n over backends with these quotas, of which 0 is none.
fn pool(seed: u64, k: usize, n: usize, quotas: &[u64]) -> Rig {
    let mut rig = Rig::new(seed, k, quotas.len());
    rig.options.chunk_size = 16 << 10;
    rig.options.pool.shares = Some(n);
    for (backend, quota) in rig.options.pool.backends.iter_mut().zip(quotas) {
        backend.quota = Some(quota * KB).filter(|quota| *quota > 0);
    }
    rig
}

/// Objects by their keys.
type Objects = Vec<(String, Bytes)>;

/// Adds objects until the pool refuses even a small one, and returns the bytes of all `objects`.
async fn fill(store: &Store, bucket: &Bucket, objects: &mut Objects) -> u64 {
    for size in [300_000, 30_000] {
        loop {
            let data = random(objects.len() as u64, size);
            let key = objects.len().to_string();
            match put(store, bucket, &key, &data).await {
                Ok(_) => objects.push((key, data)),
                Err(Error::Full(_)) => break,
                Err(error) => panic!("{error}"),
            }
        }
    }
    objects.iter().map(|(_, data)| data.len() as u64).sum()
}

async fn add(store: &Store, bucket: &Bucket, objects: &mut Objects, count: usize) {
    for _ in 0..count {
        let data = random(objects.len() as u64, 150_000);
        let key = objects.len().to_string();
        put(store, bucket, &key, &data).await.unwrap();
        objects.push((key, data));
    }
}

async fn check_all(store: &Store, bucket: &Bucket, objects: &Objects) {
    for (key, data) in objects {
        assert!(get(store, bucket, key).await.unwrap().as_ref() == Some(data));
    }
}

async fn check_quotas(rig: &Rig) {
    for (options, backend) in rig.options.pool.backends.iter().zip(&rig.backends) {
        let size = backend.size().await;
        assert!(options.quota.is_none_or(|quota| size <= quota), "{size}");
    }
}

async fn shares_of_data(rig: &Rig) -> Vec<usize> {
    let paths = join_all(rig.backends.iter().map(|backend| backend.paths("packs"))).await;
    paths.iter().map(Vec::len).collect()
}

#[tokio::test(start_paused = true)]
async fn unequal_accounts_fill_to_nine_tenths_and_survive_the_host_and_any_backend() {
    // Each bound is k times the largest S with sum(min(quota, S)) >= n S, worked out by hand. In the
    // last pool the first three accounts are at one provider, and count as one of 6,000.
    for (k, n, quotas, at_one_provider, bound) in [
        (2, 3, &[750, 5000, 25_000, 50_000][..], 0, 11_500),
        (2, 3, &[3000, 3000, 3000, 3000], 0, 8000),
        (2, 3, &[1000, 2000, 3000, 4000, 0], 0, 10_000),
        (3, 5, &[800, 800, 1600, 1600, 2400, 9000, 9000], 0, 7200),
        (2, 3, &[2000, 2000, 2000, 3000, 3000, 3000], 3, 9000),
    ] {
        let mut rig = pool(1, k, n, quotas);
        (1..at_one_provider).for_each(|index| rig.share_provider(index, 0));
        let (store, bucket) = rig.init().await;
        let promised = store.status().await.unwrap().free_bytes.unwrap();
        let mut objects = Objects::new();
        let stored = fill(&store, &bucket, &mut objects).await;
        assert!(stored >= bound * KB * 9 / 10, "{quotas:?}: {stored}");
        assert!(
            (stored..stored * 106 / 100).contains(&promised),
            "{promised}"
        );
        check_quotas(&rig).await;
        store.close().await;

        for lost in 0..quotas.len() {
            rig.set_all(Mood::Sound);
            rig.backends[lost].set(Mood::Down);
            rig.lose_host();
            let recovery = rig.recover(false).await.unwrap();
            assert!(recovery.proven && recovery.lost.is_empty(), "{recovery:?}");
            check_all(&rig.open().await, &bucket, &objects).await;
        }
        rig.check_second_lock();
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_with_spares_can_be_emptied_and_filled_again() {
    let rig = pool(2, 2, 3, &[600, 1500, 4000, 9000]);
    let (store, bucket) = rig.init().await;
    let mut objects = Objects::new();
    let stored = fill(&store, &bucket, &mut objects).await;
    for (key, _) in objects.drain(..) {
        delete(&store, &bucket, &key).await.unwrap();
    }
    assert!(run(&store, Job::Gc).await.unwrap().is_clean());
    assert!(fill(&store, &bucket, &mut objects).await >= stored * 97 / 100);
    check_quotas(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn uploads_side_by_side_keep_every_quota() {
    let rig = pool(3, 2, 3, &[500, 600, 700, 800, 900, 9000]);
    let (store, bucket) = rig.init().await;
    let upload = async |client: u64| {
        let key = |count: u64| format!("{client}-{count}");
        let mut count = 0;
        let data = |count| random(client << 16 | count, 100_000);
        while put(&store, &bucket, &key(count), &data(count))
            .await
            .is_ok()
        {
            count += 1;
        }
        count * 100_000
    };
    let stored: u64 = join_all((0..8).map(upload)).await.iter().sum();
    assert!(stored >= 3500 * KB * 8 / 10, "{stored}");
    check_quotas(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn the_very_write_that_meets_an_outage_gets_all_its_shares() {
    for mood in [Mood::Down, Mood::Hung, Mood::ReadOnly] {
        let mut rig = pool(4, 2, 3, &[9000, 9000, 9000, 1000]);
        let (store, bucket) = rig.init().await;
        rig.backends[0].set(mood);
        let mut objects = Objects::new();
        add(&store, &bucket, &mut objects, 3).await;
        for (key, _) in &objects {
            let object = store.object(&bucket, key, None).await.unwrap();
            let placement = store.placement(&object).await.unwrap();
            assert_eq!(placement.survivable_losses, 1, "{mood:?}");
        }
        assert_eq!(store.status().await.unwrap().packs_needing_repair, 0);

        // gc goes on too: its snapshot needs n backends, not all of them.
        run(&store, Job::Gc).await.unwrap();
        store.close().await;
        if mood != Mood::ReadOnly {
            rig.backends[1].set(Mood::Down);
            rig.lose_host();
            rig.recover(false).await.unwrap();
            check_all(&rig.open().await, &bucket, &objects).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_stays_slow_is_passed_over_until_it_is_needed() {
    let rig = pool(5, 2, 3, &[9000, 9000, 9000, 2000]);
    let (store, bucket) = rig.init().await;
    rig.backends[0].set_latency(Duration::from_millis(700));
    let mut objects = Objects::new();
    add(&store, &bucket, &mut objects, 4).await;
    let before = shares_of_data(&rig).await;
    add(&store, &bucket, &mut objects, 6).await;
    assert_eq!(shares_of_data(&rig).await[0], before[0]);

    rig.backends[3].set(Mood::Down);
    add(&store, &bucket, &mut objects, 1).await;
    assert!(shares_of_data(&rig).await[0] > before[0]);
}

#[tokio::test(start_paused = true)]
async fn a_domain_takes_no_second_share_even_during_an_outage() {
    let mut rig = pool(6, 2, 3, &[0; 4]);
    rig.share_provider(1, 0);
    let (store, bucket) = rig.init().await;
    let mut objects = Objects::new();
    add(&store, &bucket, &mut objects, 6).await;
    let status = store.status().await.unwrap();
    assert_eq!(status.survivable_domain_losses, 1);
    assert_eq!(shares_of_data(&rig).await, [3, 3, 6, 6]);

    rig.backends[2].set(Mood::Down);
    add(&store, &bucket, &mut objects, 2).await;
    assert_eq!(store.status().await.unwrap().survivable_losses, 0);
    rig.backends[3].set(Mood::Down);
    let refused = put(&store, &bucket, "key", &random(99, 1000)).await;
    assert!(matches!(refused, Err(Error::Unavailable(_))), "{refused:?}");
    rig.check_second_lock();
}

#[tokio::test(start_paused = true)]
async fn status_counts_losses_by_domain_and_rebalance_spreads_a_crowded_one() {
    let mut rig = pool(7, 3, 5, &[0; 5]);
    rig.share_provider(1, 0);
    let (store, bucket) = rig.init().await;
    let mut objects = Objects::new();
    add(&store, &bucket, &mut objects, 3).await;
    let losses = |status: Status| (status.survivable_losses, status.survivable_domain_losses);
    assert_eq!(losses(store.status().await.unwrap()), (2, 1));

    // The operator learns that a third account is at that provider too, and then adds a spare.
    rig.share_provider(2, 0);
    store.reload(rig.options.pool.clone()).await.unwrap();
    let status = store.status().await.unwrap();
    assert!(!status.room.configured.keeps_second_lock);
    assert_eq!(losses(status), (2, 0));
    rig.add_backend();
    store.reload(rig.options.pool.clone()).await.unwrap();
    assert!(store.status().await.unwrap().packs_needing_rebalance >= 3);
    assert!(run(&store, Job::Rebalance).await.unwrap().is_clean());
    assert_eq!(losses(store.status().await.unwrap()), (2, 1));
    check_all(&store, &bucket, &objects).await;
}

#[tokio::test(start_paused = true)]
async fn repair_rebuilds_at_a_spare_only_after_the_stated_time() {
    let mut rig = pool(8, 2, 3, &[9000, 9000, 9000, 2000]);
    rig.options.upkeep.spare_after = Duration::from_mins(20);
    let (store, bucket) = rig.init().await;
    store.start_upkeep();
    let mut objects = Objects::new();
    add(&store, &bucket, &mut objects, 4).await;
    let packs = shares_of_data(&rig).await[0];
    rig.backends[0].set(Mood::Down);
    store.probe().await;
    sleep(Duration::from_mins(19)).await;
    assert_eq!(store.status().await.unwrap().survivable_losses, 0);
    assert_eq!(shares_of_data(&rig).await, [packs, packs, packs, 0]);
    sleep(Duration::from_mins(2)).await;
    assert_eq!(store.status().await.unwrap().survivable_losses, 1);

    // What the backend still has when it returns is garbage, and not in quarantine.
    rig.backends[0].set(Mood::Sound);
    store.probe().await;
    let report = run(&store, Job::Gc).await.unwrap();
    assert!(report.is_clean() && report.notes.is_empty(), "{report:?}");
    assert_eq!(shares_of_data(&rig).await, [0, packs, packs, packs]);
    rig.backends[1].set(Mood::Down);
    check_all(&store, &bucket, &objects).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_account_is_used_at_once_and_moves_nothing() {
    let mut rig = pool(9, 2, 3, &[50_000; 3]);
    let (store, bucket) = rig.init().await;
    let mut objects = Objects::new();
    add(&store, &bucket, &mut objects, 4).await;
    rig.add_backend();
    store.reload(rig.options.pool.clone()).await.unwrap();
    add(&store, &bucket, &mut objects, 2).await;
    assert_eq!(shares_of_data(&rig).await[3], 2);

    let plan = store.plan_rebalance().await.unwrap();
    assert_eq!((plan.upload_bytes, plan.seconds), (0, Some(0.0)));
    let report = run(&store, Job::Rebalance).await.unwrap();
    assert!(report.is_clean() && report.packs_rewritten == 0);
}

#[tokio::test(start_paused = true)]
async fn a_spare_that_was_emptied_is_not_adopted_without_the_operator() {
    let rig = pool(10, 2, 3, &[9000, 9000, 9000, 1000]);
    let (store, _) = rig.init().await;
    store.close().await;
    rig.backends[3].empty().await;
    let store = rig.open().await;
    run(&store, Job::Repair).await.unwrap();
    assert_eq!(rig.backends[3].paths("").await, []);
}

#[tokio::test(start_paused = true)]
async fn rebalance_makes_an_account_usable_that_joins_a_full_pool_as_its_dry_run_says() {
    let mut rig = pool(11, 2, 3, &[3000; 3]);
    let (store, bucket) = rig.init().await;
    let mut objects = Objects::new();
    fill(&store, &bucket, &mut objects).await;
    store.close().await;
    rig.add_backend();
    rig.options.pool.backends[3].quota = Some(30_000 * KB);

    let before = rig.paths().await;
    let inspected = Store::inspect(rig.options.clone()).await.unwrap();
    inspected.probe().await;
    let plan = inspected.plan_rebalance().await.unwrap();
    assert!(rig.paths().await == before && plan.problems.is_empty());
    assert!(plan.free_bytes_before < Some(300 * KB), "{plan:?}");
    assert!(plan.seconds > Some(0.0) && plan.packs_to_reseal == 0);

    let store = rig.open().await;
    let report = run(&store, Job::Rebalance).await.unwrap();
    assert!(report.is_clean(), "{report:?}");
    let is_near = |a: u64, b: u64| a.abs_diff(b) <= b / 10;
    assert!(
        is_near(report.packs_rewritten, plan.packs_to_move),
        "{plan:?}"
    );
    assert!(is_near(
        rig.backends[3].size().await,
        plan.upload_bytes + 200 * KB
    ));
    let free = store.status().await.unwrap().free_bytes.unwrap();
    assert!(
        is_near(free, plan.free_bytes_after.unwrap()),
        "{free} {plan:?}"
    );
    assert_eq!(
        run(&store, Job::Rebalance).await.unwrap().packs_rewritten,
        0
    );

    assert!(fill(&store, &bucket, &mut objects).await >= 9000 * KB * 9 / 10);
    check_quotas(&rig).await;
    check_all(&store, &bucket, &objects).await;
    rig.check_second_lock();
}

#[tokio::test(start_paused = true)]
async fn a_backend_with_data_but_no_journal_is_noticed_when_it_goes_back_in_time() {
    let rig = pool(12, 2, 3, &[9000, 9000, 9000, 90_000]);
    rig.backends[3].set(Mood::Refusing("journal"));
    let (store, bucket) = rig.init().await;
    sleep(Duration::from_mins(1)).await;
    add(&store, &bucket, &mut Objects::new(), 1).await;
    assert_eq!(store.status().await.unwrap().survivable_losses, 1);
    for path in rig.backends[3].paths("packs").await {
        rig.backends[3].objects.delete(&path).await.unwrap();
    }
    store.probe().await;
    assert_eq!(store.status().await.unwrap().survivable_losses, 0);
}

#[tokio::test(start_paused = true)]
async fn a_store_keeps_its_code_and_degree_until_the_operator_asks_for_another() {
    // At its default degree, format 1 gave 5-of-8 this code.
    let mut rig = Rig::new(13, 5, 8);
    rig.options.pool.privacy = Some(4);
    let (store, bucket) = rig.init().await;
    let mut objects = Objects::new();
    add(&store, &bucket, &mut objects, 2).await;
    let after_reload = async |rig: &Rig| {
        store.reload(rig.options.pool.clone()).await.unwrap();
        let status = store.status().await.unwrap();
        let recodes = status.packs_needing_rebalance > 0;
        (status.shares, status.privacy, recodes)
    };

    rig.options.pool.privacy = None;
    assert_eq!(after_reload(&rig).await, (8, 4, false));
    rig.add_backend();
    assert_eq!(after_reload(&rig).await, (9, 4, true));
    rig.options.pool.keep_code = false;
    assert_eq!(after_reload(&rig).await, (9, 2, true));
    assert!(run(&store, Job::Rebalance).await.unwrap().is_clean());
    rig.options.pool.keep_code = true;
    assert_eq!(after_reload(&rig).await, (9, 2, false));
    check_all(&store, &bucket, &objects).await;
}

#[tokio::test(start_paused = true)]
async fn repair_makes_no_second_copy_of_what_a_history_that_is_set_aside_keeps() {
    let mut rig = pool(14, 2, 3, &[9000, 9000, 9000, 2000]);
    rig.options.upkeep.spare_after = Duration::ZERO;
    let (store, bucket) = rig.init().await;
    add(&store, &bucket, &mut Objects::new(), 4).await;
    store
        .set_note("in the gap", Vec::new(), None)
        .await
        .unwrap();
    let (gap, _) = rig.backends[1].sent().pop().unwrap();
    store.set_note("after", Vec::new(), None).await.unwrap();
    store.close().await;
    for backend in &rig.backends {
        backend.objects.delete(&gap).await.unwrap();
    }
    rig.lose_host();
    rig.backends[0].set(Mood::Down);
    rig.recover(true).await.unwrap();

    let before = shares_of_data(&rig).await;
    let report = run(&rig.open().await, Job::Repair).await.unwrap();
    assert_eq!(shares_of_data(&rig).await, before);
    let names_the_cause = |problem: &String| problem.contains("strew salvage");
    assert!(report.problems.iter().any(names_the_cause), "{report:?}");
}
