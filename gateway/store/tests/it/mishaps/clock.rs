//! A clock that jumps, beside a recovery or a second history.

use super::*;

async fn with_an_object_kept_for_a_year(rig: &Rig) -> (Store, Bucket) {
    let (store, bucket) = rig.init().await;
    let rule = LifecycleRule {
        enabled: true,
        expire_days: Some(365),
        ..LifecycleRule::default()
    };
    set_rules(&store, &bucket, vec![rule]).await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    (store, bucket)
}

#[tokio::test(start_paused = true)]
async fn a_recovery_does_not_make_a_clock_that_has_jumped_trusted() {
    let rig = Rig::new(13, 2, 3);
    let (store, bucket) = with_an_object_kept_for_a_year(&rig).await;
    rig.options.environment.set_clock_error(2 * YEAR);
    put(&store, &bucket, "later", &random(2, 100))
        .await
        .unwrap();
    assert_eq!(run(&store, Job::Gc).await.unwrap().expired, 0);
    store.close().await;

    rig.recover(false).await.unwrap();
    let store = rig.open().await;
    let report = run(&store, Job::Gc).await.unwrap();
    assert_eq!(
        is_intact(&store, &bucket, "key").await,
        Ok(true),
        "{report:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_every_provider_contradicts_is_not_believed_after_a_day() {
    let rig = Rig::new(14, 2, 3);
    let (store, bucket) = with_an_object_kept_for_a_year(&rig).await;
    rig.options.environment.set_clock_error(2 * YEAR);
    sleep(Duration::from_secs(10)).await;
    assert_eq!(run(&store, Job::Gc).await.unwrap().expired, 0);
    store.close().await;

    sleep(Duration::from_hours(25)).await;
    let store = rig.open().await;
    let report = run(&store, Job::Gc).await.unwrap();
    assert_eq!(
        is_intact(&store, &bucket, "key").await,
        Ok(true),
        "{report:?}"
    );
}

/// Gives `key` a version that is dated two years ahead.
async fn put_in_the_future(rig: &Rig, store: &Store, bucket: &Bucket) {
    rig.options.environment.set_clock_error(2 * YEAR);
    put(store, bucket, "key", &random(3, 100)).await.unwrap();
    rig.options.environment.set_clock_error(0);
}

#[tokio::test(start_paused = true)]
async fn two_histories_that_overwrite_a_version_from_the_future_keep_both_successors() {
    let mut rig = Rig::new(22, 2, 3);
    let (store, bucket) = rig.init().await;
    put_in_the_future(&rig, &store, &bucket).await;
    rig.backends[0].set(Mood::Down);
    put(&store, &bucket, "key", &data()).await.unwrap();
    let store = recover_without_the_last_write(&mut rig, store, &bucket).await;
    put(&store, &bucket, "key", &random(4, 200)).await.unwrap();

    rig.set_all(Mood::Sound);
    store.probe().await;
    salvage(&store).await.unwrap();
    let versions = versions(&store, &bucket).await;
    let mut sizes: Vec<_> = versions
        .iter()
        .filter(|info| info.key.starts_with("key"))
        .map(|info| info.size)
        .collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [200, 50_000]);
}

#[tokio::test(start_paused = true)]
async fn a_version_from_the_future_that_a_gap_deleted_hides_no_later_one() {
    let mut rig = Rig::new(23, 2, 3);
    let (store, bucket) = rig.init().await;
    put_in_the_future(&rig, &store, &bucket).await;
    let before = rig.backends[0].paths("journal").await;
    delete(&store, &bucket, "key").await.unwrap();
    let _gap = Hidden::since(&rig.backends, "journal", &before).await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    drop(store);
    rig.lose_host();
    assert_eq!(rig.recover(true).await.unwrap().objects, 1);
    assert_eq!(is_intact(&rig.open().await, &bucket, "key").await, Ok(true));
}
