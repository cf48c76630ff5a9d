//! Histories that are set aside: what keeps them, and what salvage makes of them.

use super::*;

#[tokio::test(start_paused = true)]
async fn releasing_the_quarantine_spares_a_history_that_the_same_run_finds() {
    let mut rig = Rig::new(1, 2, 3);
    let (store, bucket) = rig.init().await;
    sleep(2 * LAG).await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    drop(store);
    rig.set_all(Mood::Lagging);
    rig.lose_host();
    rig.recover(false).await.unwrap();
    let store = rig.open().await;
    put(&store, &bucket, "later", &random(2, 100))
        .await
        .unwrap();
    rig.set_all(Mood::Sound);
    assert!(store.status().await.unwrap().set_aside.is_none());

    let report = store.release_quarantine(|_, _| {}).await.unwrap();
    salvage(&store).await.unwrap();
    assert_eq!(
        is_intact(&store, &bucket, "key").await,
        Ok(true),
        "{report:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_a_set_aside_entry_removed_expires_nothing() {
    let mut rig = Rig::new(2, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    let rule = LifecycleRule {
        enabled: true,
        expire_at: Some(store.now() + 30_000),
        ..LifecycleRule::default()
    };
    set_rules(&store, &bucket, vec![rule]).await;
    rig.backends[0].set(Mood::Down);
    set_rules(&store, &bucket, Vec::new()).await;
    let store = recover_without_the_last_write(&mut rig, store, &bucket).await;
    sleep(Duration::from_secs(40)).await;
    assert!(store.status().await.unwrap().set_aside.is_some());
    run(&store, Job::Gc).await.unwrap();

    rig.set_all(Mood::Sound);
    store.probe().await;
    let salvaged = salvage(&store).await.unwrap();
    assert!(salvaged.notes[0].contains("was disabled"), "{salvaged:?}");
    run(&store, Job::Repair).await.unwrap();
    run(&store, Job::Gc).await.unwrap();
    let packs = rig.backends[2].paths("packs").await.len();
    assert_eq!(
        is_intact(&store, &bucket, "key").await,
        Ok(true),
        "{packs} packs; {salvaged:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_history_stays_set_aside_while_an_object_of_the_catalog_lacks_its_content() {
    let mut rig = Rig::new(3, 2, 3);
    let (store, bucket, gap) = object_resting_on_a_gap(&mut rig).await;
    gap.show().await;
    let packs = Hidden::since(&rig.backends[1..], "packs", &[]).await;
    let first = salvage(&store).await.unwrap();
    packs.show().await;
    run(&store, Job::Gc).await.unwrap();

    salvage(&store).await.unwrap();
    store.close().await;
    rig.recover(true).await.unwrap();
    let store = rig.open().await;
    salvage(&store).await.unwrap();
    assert_eq!(
        is_intact(&store, &bucket, "key").await,
        Ok(true),
        "{first:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_set_aside_entry_is_judged_by_its_own_code() {
    let mut rig = Rig::new(4, 2, 3);
    let (store, bucket) = rig.init().await;
    rig.backends[0].set(Mood::Down);
    put(&store, &bucket, "key", &data()).await.unwrap();
    recover_without_the_last_write(&mut rig, store, &bucket)
        .await
        .close()
        .await;

    rig.set_all(Mood::Sound);
    rig.add_backend();
    rig.add_backend();
    rig.options.pool.needed = 3;
    let store = rig.open().await;
    run(&store, Job::Rebalance).await.unwrap();
    let salvaged = salvage(&store).await.unwrap();
    let status = store.status().await.unwrap();
    let found = (salvaged, status.set_aside, status.quarantined_bytes);
    assert_eq!(
        is_intact(&store, &bucket, "key").await,
        Ok(true),
        "{found:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn salvage_gives_an_object_the_content_that_lay_in_a_gap() {
    let mut rig = Rig::new(3, 2, 3);
    let (store, bucket, gap) = object_resting_on_a_gap(&mut rig).await;
    gap.show().await;
    salvage(&store).await.unwrap();
    run(&store, Job::Gc).await.unwrap();
    assert_eq!(is_intact(&store, &bucket, "key").await, Ok(true));
}

#[tokio::test(start_paused = true)]
async fn salvage_waits_for_a_retired_backend_that_could_complete_the_last_entry() {
    let mut rig = Rig::new(15, 2, 3);
    let (store, bucket) = rig.init().await;
    let before = rig.backends[0].paths("journal").await;
    put(&store, &bucket, "in the gap", &random(2, 100))
        .await
        .unwrap();
    let gap = Hidden::since(&rig.backends, "journal", &before).await;
    rig.backends[0].set(Mood::Down);
    put(&store, &bucket, "key", &data()).await.unwrap();
    drop(store);
    rig.backends[0].set(Mood::Sound);
    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    rig.recover(true).await.unwrap();
    let store = rig.open().await;
    put(&store, &bucket, "later", &random(3, 100))
        .await
        .unwrap();
    store.close().await;
    gap.show().await;

    rig.options.pool.backends[1].retired = true;
    rig.add_backend();
    let store = rig.open().await;
    run(&store, Job::Rebalance).await.unwrap();
    let first = salvage(&store).await.unwrap();
    run(&store, Job::Gc).await.unwrap();
    rig.set_all(Mood::Sound);
    store.probe().await;
    let second = salvage(&store).await.unwrap();
    assert_eq!(
        is_intact(&store, &bucket, "key").await,
        Ok(true),
        "{first:?} {second:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn salvage_brings_back_a_legal_hold() {
    let mut rig = Rig::new(19, 2, 3);
    let (store, _) = rig.init().await;
    let config = BucketConfig {
        object_lock: true,
        ..BucketConfig::default()
    };
    let bucket = store.create_bucket(OWNER, "locked", config).await.unwrap();
    let version = put(&store, &bucket, "key", &data()).await.unwrap().version;
    rig.backends[0].set(Mood::Down);
    store
        .update_object(&bucket, "key", None, false, |metadata| {
            metadata.legal_hold = Some(true)
        })
        .await
        .unwrap();
    let store = recover_without_the_last_write(&mut rig, store, &bucket).await;

    rig.set_all(Mood::Sound);
    store.probe().await;
    salvage(&store).await.unwrap();
    assert_eq!(
        remove(&store, &bucket, "key", version).await,
        Err(Error::Locked)
    );
}

#[tokio::test(start_paused = true)]
async fn a_salvaged_pack_is_kept_for_the_next_history_that_is_set_aside() {
    let mut rig = Rig::new(24, 2, 3);
    let (store, bucket) = rig.init().await;
    rig.backends[0].set(Mood::Down);
    // The pack is then named for an entry that the next catalog does not reach.
    for _ in 0..40 {
        store.set_note("filler", Vec::new(), None).await.unwrap();
    }
    put(&store, &bucket, "first", &data()).await.unwrap();
    drop(store);
    rig.backends[0].set(Mood::Sound);
    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    rig.recover(true).await.unwrap();
    let store = rig.open().await;
    put(&store, &bucket, "fork", &random(2, 100)).await.unwrap();
    rig.set_all(Mood::Sound);
    store.probe().await;
    salvage(&store).await.unwrap();
    for job in [Job::Repair, Job::Gc] {
        run(&store, job).await.unwrap();
    }

    rig.backends[0].set(Mood::Down);
    put(&store, &bucket, "key", &data()).await.unwrap();
    let store = recover_without_the_last_write(&mut rig, store, &bucket).await;
    delete(&store, &bucket, "first").await.unwrap();
    run(&store, Job::Gc).await.unwrap();
    rig.set_all(Mood::Sound);
    store.probe().await;
    salvage(&store).await.unwrap();
    assert_eq!(is_intact(&store, &bucket, "key").await, Ok(true));
}
