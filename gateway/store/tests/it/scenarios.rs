//! Disasters that take a particular order of events, or whose outcome is more than "nothing was
//! lost".

use std::time::Duration;

use object_store::ObjectStoreExt;
use strew_store::*;
use tokio::time::{Instant, sleep};

use crate::{
    faulty::Mood,
    rig::{Rig, delete, get, put, random, run},
};

#[tokio::test(start_paused = true)]
async fn a_hung_backend_costs_seconds_once_and_is_repaired_when_it_returns() {
    let rig = Rig::new(1, 2, 3);
    let (store, bucket) = rig.init().await;
    store.start_upkeep();
    rig.backends[0].set(Mood::Hung);
    for (seed, patience) in [(0, 5000), (1, 200), (2, 200)] {
        let start = Instant::now();
        let data = random(seed, 50_000);
        put(&store, &bucket, &seed.to_string(), &data)
            .await
            .unwrap();
        assert_eq!(
            get(&store, &bucket, &seed.to_string()).await,
            Ok(Some(data))
        );
        assert!(
            start.elapsed() < Duration::from_millis(patience),
            "{seed}: {:?}",
            start.elapsed()
        );
    }
    assert_eq!(store.status().await.unwrap().survivable_losses, 0);

    rig.backends[0].set(Mood::Sound);
    sleep(Duration::from_secs(60)).await;
    let status = store.status().await.unwrap();
    assert_eq!(
        (status.packs_needing_repair, status.survivable_losses),
        (0, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn no_complaint_outlives_the_refilling_of_an_emptied_backend() {
    let rig = Rig::new(7, 2, 3);
    let (store, bucket) = rig.init().await;
    store.start_upkeep();
    put(&store, &bucket, "key", &random(1, 50_000))
        .await
        .unwrap();
    for path in rig.backends[0].paths("").await {
        rig.backends[0].objects.delete(&path).await.unwrap();
    }
    let complains = async || {
        store
            .status()
            .await
            .unwrap()
            .jobs
            .iter()
            .any(|job| !job.clean)
    };
    sleep(Duration::from_secs(60)).await;
    assert!(complains().await);
    assert!(run(&store, Job::Rebalance).await.unwrap().is_clean());
    sleep(Duration::from_secs(5)).await;
    assert!(!complains().await);
}

#[tokio::test(start_paused = true)]
async fn an_entry_cut_off_at_k_shares_is_made_whole_before_anything_rests_on_it() {
    let mut rig = Rig::new(2, 2, 3);
    let (store, bucket) = rig.init().await;
    let before = rig.backends[0].paths("journal").await;
    let data = random(1, 50_000);
    put(&store, &bucket, "cut off", &data).await.unwrap();
    drop(store);
    for path in rig.backends[0]
        .paths("journal")
        .await
        .iter()
        .filter(|path| !before.contains(path))
    {
        rig.backends[0].objects.delete(path).await.unwrap();
    }
    rig.lose_host();
    rig.recover(false).await.unwrap();
    put(&rig.open().await, &bucket, "acknowledged", &data)
        .await
        .unwrap();

    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    rig.recover(false).await.unwrap();
    assert_eq!(
        get(&rig.open().await, &bucket, "acknowledged").await,
        Ok(Some(data))
    );
}

#[tokio::test(start_paused = true)]
async fn a_gap_is_reported_and_only_what_it_held_is_given_up() {
    let mut rig = Rig::new(3, 2, 3);
    let (store, bucket) = rig.init().await;
    let before = rig.backends[0].paths("journal").await;
    let [lost, kept] = [1, 2].map(|seed| random(seed, 50_000));
    put(&store, &bucket, "in the gap", &lost).await.unwrap();
    for path in rig.backends[0]
        .paths("journal")
        .await
        .iter()
        .filter(|path| !before.contains(path))
    {
        for backend in &rig.backends {
            backend.objects.delete(path).await.unwrap();
        }
    }
    put(&store, &bucket, "rests on the gap", &lost)
        .await
        .unwrap();
    put(&store, &bucket, "kept", &kept).await.unwrap();
    drop(store);
    rig.lose_host();
    assert!(
        rig.recover(false)
            .await
            .unwrap_err()
            .to_string()
            .contains("has a gap")
    );
    assert!(rig.recover(true).await.unwrap().warnings[0].contains("are lost"));

    let store = rig.open().await;
    assert_eq!(get(&store, &bucket, "kept").await, Ok(Some(kept)));
    assert!(matches!(
        get(&store, &bucket, "rests on the gap").await,
        Err(Error::Damaged(_))
    ));
    assert_eq!(
        run(&store, Job::Scrub).await.unwrap().lost[0].key,
        "rests on the gap"
    );
    put(&store, &bucket, "again", &lost).await.unwrap();
    assert_eq!(
        get(&store, &bucket, "rests on the gap").await,
        Ok(Some(lost))
    );
}

#[tokio::test(start_paused = true)]
async fn of_two_catalogs_the_older_stops_and_the_newer_has_all_it_acknowledged() {
    let mut rig = Rig::new(4, 2, 3);
    let (old, bucket) = rig.init().await;
    let _old_host = rig.lose_host();
    let write = async {
        let mut count = 0;
        loop {
            match put(&old, &bucket, &count.to_string(), &random(count, 100)).await {
                Ok(_) => count += 1,
                Err(error) => return (count, error),
            }
        }
    };
    let ((acknowledged, error), recovery) = futures::join!(write, rig.recover(false));
    assert!(
        acknowledged > 0 && matches!(error, Error::Superseded(_)) && recovery.is_ok(),
        "{error} {recovery:?}"
    );
    let new = rig.open().await;
    for key in 0..acknowledged {
        assert_eq!(
            get(&new, &bucket, &key.to_string()).await,
            Ok(Some(random(key, 100)))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn gc_waits_for_the_grace_period_and_compaction_for_min_age() {
    let mut rig = Rig::new(5, 2, 3);
    rig.options.upkeep.grace = Duration::from_secs(100);
    rig.options.pool.backends[1].min_age = Duration::from_secs(200);
    let (store, bucket) = rig.init().await;
    let data = random(1, 400_000);
    put(&store, &bucket, "whole", &data).await.unwrap();
    put(&store, &bucket, "start", &data.slice(..100_000))
        .await
        .unwrap();
    delete(&store, &bucket, "whole").await.unwrap();
    rig.backends[0]
        .objects
        .put(&"packs/00/stranger".into(), "not Strew's".into())
        .await
        .unwrap();

    for (content, stored) in [
        (400_000, 600_000..700_000),
        (100_000, 600_000..700_000),
        (100_000, 150_000..200_000),
    ] {
        assert!(run(&store, Job::Gc).await.unwrap().is_clean());
        let status = store.status().await.unwrap();
        assert!(
            (content..content + 20_000).contains(&status.deduplicated_bytes),
            "{status:?}"
        );
        assert!(stored.contains(&status.stored_bytes), "{status:?}");
        sleep(Duration::from_secs(101)).await;
    }
    assert_eq!(
        get(&store, &bucket, "start").await,
        Ok(Some(data.slice(..100_000)))
    );
    assert!(
        rig.backends[0]
            .bytes(&"packs/00/stranger".into())
            .await
            .is_some()
    );
}

#[tokio::test(start_paused = true)]
async fn users_share_nothing() {
    let rig = Rig::new(6, 2, 3);
    let (store, bucket) = rig.init().await;
    let other = store
        .create_bucket("bob", "other", BucketConfig::default())
        .await
        .unwrap();
    let data = random(1, 90_000);
    for (bucket, stored) in [(&bucket, 90_000), (&bucket, 90_000), (&other, 180_000)] {
        put(&store, bucket, "same", &data).await.unwrap();
        assert_eq!(store.status().await.unwrap().deduplicated_bytes, stored);
    }
}
