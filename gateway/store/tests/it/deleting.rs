//! Each proof that deleting takes, with the one thing missing that it is about.

use std::time::Duration;

use bytes::Bytes;
use object_store::ObjectStoreExt;
use strew_store::*;
use tokio::time::sleep;

use crate::{
    faulty::Mood,
    rig::{self, OWNER, Rig, delete, get, put, random, run},
};

const DAY: Millis = 86_400_000;

/// Leaves one pack that is mostly garbage, and returns the content of `kept`, which lies in it.
async fn sparse_pack(store: &Store, bucket: &Bucket) -> Bytes {
    let data = random(1, 400_000);
    put(store, bucket, "whole", &data).await.unwrap();
    put(store, bucket, "kept", &data.slice(..100_000))
        .await
        .unwrap();
    delete(store, bucket, "whole").await.unwrap();
    data.slice(..100_000)
}

async fn has_all(rig: &Rig, backend: usize, paths: &[object_store::path::Path]) -> bool {
    let present = rig.backends[backend].paths("").await;
    paths.iter().all(|path| present.contains(path))
}

#[tokio::test(start_paused = true)]
async fn a_compacted_pack_stays_until_its_successor_and_the_entry_that_names_it_are_as_safe() {
    for mood in [
        Mood::Refusing("journal"),
        Mood::Dropping("journal"),
        Mood::Dropping("packs"),
    ] {
        let rig = Rig::new(1, 2, 3);
        let (store, bucket) = rig.init().await;
        let kept = sparse_pack(&store, &bucket).await;
        let old = rig.backends[1].paths("packs").await;
        rig.backends[0].set(mood);
        // A snapshot with all its shares would stand in for the entry.
        rig.backends[2].set(Mood::Refusing("snapshots"));
        assert_eq!(
            run(&store, Job::Gc).await.unwrap().packs_rewritten,
            1,
            "{mood:?}"
        );
        assert!(has_all(&rig, 1, &old).await, "{mood:?}");

        rig.set_all(Mood::Sound);
        for job in [Job::QuickScrub, Job::Repair, Job::Gc] {
            run(&store, job).await.unwrap();
        }
        assert!(!has_all(&rig, 1, &old).await, "{mood:?}");
        assert_eq!(get(&store, &bucket, "kept").await, Ok(Some(kept)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_pack_stays_until_the_entry_that_says_so_is_as_safe() {
    let rig = Rig::new(2, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &random(1, 50_000))
        .await
        .unwrap();
    let old = rig.backends[1].paths("packs").await;
    delete(&store, &bucket, "key").await.unwrap();
    rig.backends[0].set(Mood::ReadOnly);
    run(&store, Job::Gc).await.unwrap();
    assert!(has_all(&rig, 1, &old).await);

    rig.backends[0].set(Mood::Sound);
    run(&store, Job::Gc).await.unwrap();
    assert_eq!(rig.backends[1].paths("packs").await, []);
}

#[tokio::test(start_paused = true)]
async fn the_journal_stays_until_the_backends_confirm_the_snapshot() {
    let rig = Rig::new(3, 2, 3);
    let (store, _) = rig.init().await;
    let entries = rig.backends[1].paths("journal").await;
    rig.backends[0].set(Mood::Dropping("snapshots"));
    run(&store, Job::Gc).await.unwrap();
    assert!(has_all(&rig, 1, &entries).await);

    rig.backends[0].set(Mood::Sound);
    run(&store, Job::Repair).await.unwrap();
    run(&store, Job::Gc).await.unwrap();
    assert!(!has_all(&rig, 1, &entries).await);
}

#[tokio::test(start_paused = true)]
async fn a_moved_share_stays_until_its_new_backend_confirms_it() {
    let mut rig = Rig::new(4, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &random(1, 50_000))
        .await
        .unwrap();
    let old = rig.backends[0].paths("packs").await;
    rig.options.pool.backends[0].retired = true;
    rig.add_backend();
    rig.backends[3].set(Mood::Dropping("packs"));
    store.reload(rig.options.pool.clone()).await.unwrap();
    run(&store, Job::Rebalance).await.unwrap();
    assert!(has_all(&rig, 0, &old).await);

    rig.backends[3].set(Mood::Sound);
    assert!(run(&store, Job::Rebalance).await.unwrap().is_clean());
    assert_eq!(rig.backends[0].paths("packs").await, []);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_share_whose_good_blocks_are_needed_is_not_overwritten() {
    let rig = Rig::new(5, 2, 3);
    let (store, bucket) = rig.init().await;
    let data = random(1, 200_000);
    put(&store, &bucket, "key", &data).await.unwrap();
    let path = rig.backends[0].paths("packs").await.remove(0);
    let mut damaged = Vec::new();
    for (backend, at) in rig.backends.iter().zip([10_000, 50_000]) {
        let mut share = Vec::from(backend.bytes(&path).await.unwrap());
        share[at] ^= 1;
        backend
            .objects
            .put(&path, share.clone().into())
            .await
            .unwrap();
        damaged.push(share);
    }
    assert_eq!(run(&store, Job::Scrub).await.unwrap().bad_shares.len(), 2);
    assert!(run(&store, Job::Repair).await.unwrap().is_clean());
    for (backend, share) in rig.backends.iter().zip(damaged) {
        assert!(backend.bytes(&path).await.unwrap() == share);
    }

    run(&store, Job::Gc).await.unwrap();
    assert_eq!(rig.backends[0].bytes(&path).await, None);
    rig.backends[2].set(Mood::Down);
    assert_eq!(get(&store, &bucket, "key").await, Ok(Some(data)));
}

#[tokio::test(start_paused = true)]
async fn a_jump_of_the_clock_expires_nothing_until_the_providers_confirm_it() {
    let mut rig = Rig::new(6, 2, 3);
    rig.options.upkeep.grace = Duration::from_hours(7 * 24);
    let (store, _) = rig.init().await;
    let rule = LifecycleRule {
        enabled: true,
        expire_days: Some(30),
        ..LifecycleRule::default()
    };
    let config = BucketConfig {
        lifecycle: vec![rule],
        object_lock: true,
        ..BucketConfig::default()
    };
    let bucket = store
        .create_bucket(OWNER, "expiring", config)
        .await
        .unwrap();
    let locked = put(&store, &bucket, "locked", &random(1, 50_000))
        .await
        .unwrap()
        .version;
    let retention = Some(Retention {
        mode: RetentionMode::Compliance,
        until: store.now() + 30 * DAY,
    });
    store
        .update_object(&bucket, "locked", None, false, move |metadata| {
            metadata.retention = retention
        })
        .await
        .unwrap();
    let removed = put(&store, &bucket, "removed", &random(2, 50_000))
        .await
        .unwrap()
        .version;
    rig::remove(&store, &bucket, "removed", removed)
        .await
        .unwrap();

    rig.options.environment.set_clock_error(90 * DAY);
    let report = run(&store, Job::Gc).await.unwrap();
    assert_eq!(report.expired, 0);
    assert!(report.notes[0].contains("clock"), "{report:?}");
    assert_eq!(store.status().await.unwrap().deduplicated_bytes, 100_000);
    assert_eq!(
        rig::remove(&store, &bucket, "locked", locked).await,
        Err(Error::Locked)
    );
    store.close().await;

    // A catalog that is recovered has not counted this time.
    rig.options.environment.set_clock_error(0);
    sleep(Duration::from_hours(90 * 24)).await;
    rig.lose_host();
    rig.recover(false).await.unwrap();
    let store = rig.open().await;
    assert_eq!(run(&store, Job::Gc).await.unwrap().expired, 1);
    assert_eq!(store.status().await.unwrap().deduplicated_bytes, 50_000);
}

#[tokio::test(start_paused = true)]
async fn upkeep_notices_a_catalog_that_agrees_with_itself_and_not_with_the_journal() {
    let rig = Rig::new(7, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &random(1, 5000)).await.unwrap();
    store.close().await;
    // Format 1 has no sum of its rows, so the migration takes the damage in.
    rig.downgrade_catalog();
    rig.catalog()
        .execute("UPDATE versions SET key = CAST('kez' AS BLOB)", [])
        .unwrap();

    let store = rig.open().await;
    assert!(run(&store, Job::QuickScrub).await.unwrap().is_clean());
    for job in [Job::Gc, Job::Scrub] {
        let report = run(&store, job).await.unwrap();
        assert!(
            report.problems[0].contains("differs from the journal"),
            "{report:?}"
        );
    }
    assert!(store.status().await.unwrap().catalog_damage.is_some());
    store.close().await;
    rig.recover(false).await.unwrap();
    assert_eq!(
        get(&rig.open().await, &bucket, "key").await,
        Ok(Some(random(1, 5000)))
    );
}

#[tokio::test(start_paused = true)]
async fn a_healthy_store_recovers_without_any_spare_backends_and_is_rebuilt_on_new_ones() {
    for (k, n) in [(2, 3), (2, 4), (2, 5), (3, 5)] {
        for away in (0..1u32 << n).filter(|away| away.count_ones() as usize == n - k) {
            let mut rig = Rig::new(8, k, n);
            let (store, bucket) = rig.init().await;
            put(&store, &bucket, "key", &random(1, 5000)).await.unwrap();
            drop(store);
            (0..n)
                .filter(|index| away >> index & 1 == 1)
                .for_each(|index| rig.backends[index].set(Mood::Down));
            rig.lose_host();
            // At 2-of-5 a write needs three backends, so the three that are away could have taken
            // one.
            assert_eq!(rig.recover(false).await.unwrap().proven, (k, n) != (2, 5));
            let store = rig.open().await;
            assert_eq!(get(&store, &bucket, "key").await, Ok(Some(random(1, 5000))));

            for backend in rig
                .backends
                .iter()
                .filter(|backend| backend.mood() == Mood::Down)
            {
                for path in backend.paths("").await {
                    backend.objects.delete(&path).await.unwrap();
                }
            }
            rig.set_all(Mood::Sound);
            assert!(run(&store, Job::Rebalance).await.unwrap().is_clean());
            let status = store.status().await.unwrap();
            assert!(
                status.is_clean() && status.survivable_losses as usize == n - k,
                "{status:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_row_that_is_filed_under_another_key_is_an_error_and_no_endless_walk() {
    let rig = Rig::new(7, 2, 3);
    let (store, bucket) = rig.init().await;
    let upload = store.create_multipart(&bucket, "a", Metadata::default(), Attributes::new(), None);
    upload.await.unwrap();
    // The digest does not cover the rows of the journal's packs.
    let misfile =
        "UPDATE packs SET id = 9223372036854775807 WHERE id = (SELECT MIN(id) FROM packs)";
    rig.catalog().execute(misfile, []).unwrap();
    let report = run(&store, Job::Gc).await.unwrap();
    assert!(
        report.problems[0].contains("a row is malformed"),
        "{report:?}"
    );
    assert!(matches!(
        run(&store, Job::QuickScrub).await,
        Err(Error::Catalog(_))
    ));

    rig.catalog()
        .execute("UPDATE uploads SET key = CAST('c' AS BLOB)", [])
        .unwrap();
    let listing = Listing {
        after: "b".into(),
        limit: 1,
        delimiter: String::new(),
        prefix: String::new(),
    };
    let page = store.list_multiparts(&bucket, listing, None).await;
    assert!(matches!(page, Err(Error::Catalog(_))), "{page:?}");
}
