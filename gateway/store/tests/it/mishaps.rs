//! Ways to lose an object, or to be reassured wrongly, that take two or three mishaps together.

use std::time::Duration;

use bytes::Bytes;
use object_store::{ObjectStoreExt, path::Path};
use strew_store::*;
use tokio::time::sleep;

use crate::{
    faulty::{Faulty, LAG, Mood},
    rig::{OWNER, Rig, delete, get, put, random, remove, run, salvage, versions},
};

const YEAR: Millis = 365 * 86_400_000;

/// Objects that their backends do not show for a while.
struct Hidden(Vec<(Faulty, Path, Bytes)>);

impl Hidden {
    /// Hides what lies in `folder` and is not among `before`.
    async fn since(backends: &[Faulty], folder: &str, before: &[Path]) -> Self {
        let mut hidden = Vec::new();
        for backend in backends {
            for path in backend
                .paths(folder)
                .await
                .into_iter()
                .filter(|path| !before.contains(path))
            {
                let bytes = backend.bytes(&path).await.unwrap();
                backend.objects.delete(&path).await.unwrap();
                hidden.push((backend.clone(), path, bytes));
            }
        }
        assert!(!hidden.is_empty());
        Self(hidden)
    }

    async fn show(self) {
        for (backend, path, bytes) in self.0 {
            backend.objects.put(&path, bytes.into()).await.unwrap();
        }
    }
}

fn data() -> Bytes {
    random(1, 50_000)
}

async fn is_intact(store: &Store, bucket: &Bucket, key: &str) -> Result<bool> {
    Ok(get(store, bucket, key).await? == Some(data()))
}

async fn set_rules(store: &Store, bucket: &Bucket, rules: Vec<LifecycleRule>) {
    let change = move |config: &mut BucketConfig| {
        config.lifecycle = rules;
        Ok(())
    };
    store.update_bucket(bucket, change).await.unwrap();
}

/// The last write misses `b00`, and the recovery misses `b01`. The new catalog then writes.
async fn recover_without_the_last_write(rig: &mut Rig, store: Store, bucket: &Bucket) -> Store {
    drop(store);
    rig.backends[0].set(Mood::Sound);
    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    assert!(!rig.recover(false).await.unwrap().proven);
    let store = rig.open().await;
    put(&store, bucket, "later", &random(2, 100)).await.unwrap();
    store
}

/// The object `key`, whose content was entered in a gap that a recovery has accepted. Also returns
/// that gap.
async fn object_resting_on_a_gap(rig: &mut Rig) -> (Store, Bucket, Hidden) {
    let (store, bucket) = rig.init().await;
    let before = rig.backends[0].paths("journal").await;
    put(&store, &bucket, "draft", &data()).await.unwrap();
    let gap = Hidden::since(&rig.backends, "journal", &before).await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    delete(&store, &bucket, "draft").await.unwrap();
    drop(store);
    rig.lose_host();
    rig.recover(true).await.unwrap();
    (rig.open().await, bucket, gap)
}

/// A rebalance has moved the journal to `b03` and `b04`, and two shares of `key` still lie at `b01`
/// and `b02`.
async fn half_rebalanced(rig: &mut Rig) -> (Store, Bucket) {
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    store.close().await;
    for index in [1, 2] {
        rig.options.pool.backends[index].retired = true;
        rig.add_backend();
        rig.backends[index + 2].set(Mood::Refusing("packs"));
    }
    let store = rig.open().await;
    assert!(!run(&store, Job::Rebalance).await.unwrap().is_clean());
    rig.set_all(Mood::Sound);
    (store, bucket)
}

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
async fn rebalance_says_that_retired_backends_still_hold_a_set_aside_history() {
    let mut rig = Rig::new(5, 2, 3);
    let (store, bucket) = rig.init().await;
    rig.backends[0].set(Mood::Down);
    put(&store, &bucket, "key", &data()).await.unwrap();
    recover_without_the_last_write(&mut rig, store, &bucket)
        .await
        .close()
        .await;

    rig.set_all(Mood::Sound);
    rig.options.pool.backends[1].retired = true;
    rig.add_backend();
    let store = rig.open().await;
    let report = run(&store, Job::Rebalance).await.unwrap();
    assert!(store.status().await.unwrap().set_aside.is_some());
    assert!(!report.is_clean(), "{report:?}");
}

#[tokio::test(start_paused = true)]
async fn scrub_is_not_clean_while_retired_backends_that_an_object_needs_are_down() {
    let mut rig = Rig::new(6, 2, 3);
    let (store, bucket) = half_rebalanced(&mut rig).await;
    rig.backends[1..3]
        .iter()
        .for_each(|backend| backend.set(Mood::Down));
    store.probe().await;
    assert!(get(&store, &bucket, "key").await.is_err());
    let report = run(&store, Job::Scrub).await.unwrap();
    assert!(!report.is_clean(), "{report:?}");
}

#[tokio::test(start_paused = true)]
async fn status_is_not_clean_while_data_cannot_be_read() {
    let mut rig = Rig::new(7, 2, 3);
    let (store, _) = half_rebalanced(&mut rig).await;
    rig.backends[1..3]
        .iter()
        .for_each(|backend| backend.set(Mood::Down));
    store.probe().await;
    let status = store.status().await.unwrap();
    assert_eq!(status.survivable_losses, -1);
    assert!(!status.is_clean());
}

#[tokio::test(start_paused = true)]
async fn recover_names_retired_backends_that_objects_need_and_the_configuration_lacks() {
    let mut rig = Rig::new(8, 2, 3);
    let (store, bucket) = half_rebalanced(&mut rig).await;
    drop(store);
    rig.remove_backend(2);
    rig.remove_backend(1);
    rig.lose_host();
    let recovery = rig.recover(false).await.unwrap();
    assert!(get(&rig.open().await, &bucket, "key").await.is_err());
    assert!(
        !recovery.lost.is_empty() || !recovery.warnings.is_empty(),
        "{recovery:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_gap_that_only_the_old_catalog_shows_is_reported_when_it_is_accepted() {
    let rig = Rig::new(9, 2, 3);
    let (store, bucket) = rig.init().await;
    let before = rig.backends[0].paths("journal").await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    store.close().await;
    let _tail = Hidden::since(&rig.backends, "journal", &before).await;
    assert!(
        rig.recover(false)
            .await
            .unwrap_err()
            .to_string()
            .contains("sets the rest aside")
    );

    let recovery = rig.recover(true).await.unwrap();
    let store = rig.open().await;
    run(&store, Job::Gc).await.unwrap();
    let status = store.status().await.unwrap();
    assert!(
        !recovery.proven && status.set_aside.is_some(),
        "{recovery:?} {:?}",
        status.set_aside
    );
}

#[tokio::test(start_paused = true)]
async fn status_counts_objects_whose_content_a_gap_took() {
    let mut rig = Rig::new(10, 2, 3);
    let (store, bucket, _gap) = object_resting_on_a_gap(&mut rig).await;
    store.release_quarantine(|_, _| {}).await.unwrap();
    assert!(get(&store, &bucket, "key").await.is_err());
    let status = store.status().await.unwrap();
    assert!(
        status.survivable_losses < 0,
        "survives {}, clean: {}",
        status.survivable_losses,
        status.is_clean()
    );
}

#[tokio::test(start_paused = true)]
async fn scrub_is_not_clean_when_the_journal_cannot_be_replayed() {
    let mut rig = Rig::new(11, 2, 3);
    let (store, bucket) = rig.init().await;
    let before = rig.backends[0].paths("journal").await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    drop(store);
    rig.lose_host();
    rig.recover(false).await.unwrap();
    let store = rig.open().await;
    let _inherited = Hidden::since(&rig.backends, "journal", &before).await;
    put(&store, &bucket, "later", &random(2, 100))
        .await
        .unwrap();

    let report = run(&store, Job::Scrub).await.unwrap();
    let status = store.status().await.unwrap();
    assert!(
        Store::rehearse(rig.options.clone(), false, |_, _| {})
            .await
            .is_err()
    );
    assert!(
        !report.is_clean(),
        "{report:?}; status clean: {}",
        status.is_clean()
    );
}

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
async fn a_flipped_bit_in_a_bucket_costs_no_version() {
    let rig = Rig::new(16, 2, 3);
    let (store, bucket) = rig.init().await;
    let catalog = rig.catalog();
    let body = || {
        catalog
            .query_row("SELECT body FROM buckets", [], |row| {
                row.get::<_, Vec<u8>>(0)
            })
            .unwrap()
    };
    let flipped = body();
    let enable = |config: &mut BucketConfig| {
        config.versioning = Versioning::Enabled;
        Ok(())
    };
    let bucket = store.update_bucket(&bucket, enable).await.unwrap();
    let first = put(&store, &bucket, "key", &data()).await.unwrap();
    assert_eq!(
        body()
            .iter()
            .zip(&flipped)
            .map(|(a, b)| (a ^ b).count_ones())
            .sum::<u32>(),
        1
    );
    catalog
        .execute("UPDATE buckets SET body = ?1", [&flipped])
        .unwrap();
    drop(catalog);
    let _ = put(&store, &bucket, "key", &random(2, 100)).await;
    assert!(!run(&store, Job::Gc).await.unwrap().is_clean());
    store.close().await;

    rig.recover(false).await.unwrap();
    let store = rig.open().await;
    let report = run(&store, Job::Gc).await.unwrap();
    assert!(
        versions(&store, &bucket)
            .await
            .iter()
            .any(|info| info.version == first.version),
        "{report:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn full_providers_are_relieved_when_every_pack_is_half_dead() {
    let rig = Rig::new(17, 2, 3);
    let (store, bucket) = rig.init().await;
    let whole = random(1, 4_000_000);
    put(&store, &bucket, "whole", &whole).await.unwrap();
    let half: Vec<_> = whole.chunks(50_000).step_by(2).flatten().copied().collect();
    put(&store, &bucket, "half", &half.into()).await.unwrap();
    // The ballast grows with the store.
    run(&store, Job::Gc).await.unwrap();
    for backend in &rig.backends {
        backend.set_capacity(Some(backend.size().await));
    }
    delete(&store, &bucket, "whole").await.unwrap();
    let mut reports = Vec::new();
    for _ in 0..5 {
        reports.push(run(&store, Job::Gc).await);
        sleep(Duration::from_secs(5)).await;
    }
    let written = put(&store, &bucket, "key", &random(2, 400_000)).await;
    assert!(written.is_ok(), "{written:?} {:?}", reports.last());
}

#[tokio::test(start_paused = true)]
async fn the_journal_is_not_trimmed_for_a_snapshot_that_a_backend_has_spoilt() {
    let mut rig = Rig::new(18, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    let spoil = async {
        let backend = &rig.backends[0];
        while backend.paths("snapshots").await.is_empty() {
            sleep(Duration::from_millis(1)).await;
        }
        let path = &backend.paths("snapshots").await[0];
        let zeros = vec![0; backend.bytes(path).await.unwrap().len()];
        backend.objects.put(path, zeros.into()).await.unwrap();
    };
    futures::join!(run(&store, Job::Gc), spoil).0.unwrap();
    drop(store);

    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    rig.recover(false).await.unwrap();
    assert_eq!(is_intact(&rig.open().await, &bucket, "key").await, Ok(true));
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
async fn an_unsent_entry_that_is_damaged_does_not_reach_the_journal() {
    let rig = Rig::new(20, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    rig.set_all(Mood::Refusing("journal"));
    put(&store, &bucket, "unsent", &data()).await.unwrap_err();
    store.close().await;
    rig.set_all(Mood::Sound);
    let catalog = rig.catalog();
    assert_eq!(
        catalog.execute(
            "UPDATE outbox SET body = SUBSTR(body, 1, LENGTH(body) - 1)",
            []
        ),
        Ok(1)
    );
    drop(catalog);

    assert!(
        Store::open(rig.options.clone())
            .await
            .is_err_and(|error| error.to_string().contains("strew recover"))
    );
    assert!(rig.recover(false).await.unwrap().proven);
    assert_eq!(is_intact(&rig.open().await, &bucket, "key").await, Ok(true));
}

#[tokio::test(start_paused = true)]
async fn deletions_within_their_grace_leave_ballast_for_the_gc_that_frees_them() {
    let mut rig = Rig::new(21, 2, 3);
    rig.options.upkeep.grace = Duration::from_mins(20);
    rig.options.upkeep.gc_period = Duration::from_mins(1);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "large", &random(1, 700_000))
        .await
        .unwrap();
    store.start_upkeep();
    sleep(Duration::from_secs(70)).await;
    for backend in &rig.backends {
        backend.set_capacity(Some(backend.size().await));
    }
    delete(&store, &bucket, "large").await.unwrap();
    for round in 0..300 {
        let _refused = store
            .set_note("busy", random(round, 8000).into(), None)
            .await;
        sleep(Duration::from_secs(3)).await;
    }
    assert!(matches!(
        put(&store, &bucket, "key", &data()).await,
        Err(Error::Full(_))
    ));

    sleep(Duration::from_mins(10)).await;
    put(&store, &bucket, "key", &data()).await.unwrap();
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

#[tokio::test(start_paused = true)]
async fn a_damaged_record_of_authors_gets_into_no_snapshot() {
    let rig = Rig::new(25, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    let catalog = rig.catalog();
    let mut body: Vec<u8> = catalog
        .query_row("SELECT body FROM lineage", [], |row| row.get(0))
        .unwrap();
    // The number of the first entry.
    body[1] ^= 4;
    catalog
        .execute("UPDATE lineage SET body = ?1", [body])
        .unwrap();

    let report = run(&store, Job::Gc).await.unwrap();
    assert!(
        report.problems[0].contains("catalog is damaged"),
        "{report:?}"
    );
    assert_eq!(rig.backends[0].paths("snapshots").await, []);
}
