//! Entries that were under way together, of which a crash or a provider has left only the later.

use std::time::Duration;

use object_store::{ObjectStoreExt, path::Path};
use strew_store::*;
use tokio::time::sleep;

use super::{FAR, far_store};
use crate::{
    faulty::Mood,
    rig::{self, Rig, delete, get, put, random, run},
};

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

/// Recovers without `b02`, after writes that missed `b01`. The new catalog writes, and `b02` returns.
async fn set_the_writes_aside(rig: &mut Rig) -> Store {
    rig.backends[1].set(Mood::Sound);
    rig.backends[2].set(Mood::Down);
    rig.lose_host();
    rig.recover(true).await.unwrap();
    let store = rig.open().await;
    store.set_note("parted", Vec::new(), None).await.unwrap();
    rig.set_all(Mood::Sound);
    store.probe().await;
    store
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
    let earlier = overlapping_writes_of(&rig, &store, &bucket, [1, 1]).await;
    drop(store);
    rig.backends[0].objects.delete(&earlier).await.unwrap();
    let store = set_the_writes_aside(&mut rig).await;
    let salvage = rig::salvage(&store).await.unwrap();
    assert!(salvage.is_clean(), "{salvage:?}");
    assert!(get(&store, &bucket, "second").await == Ok(Some(old)));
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
async fn salvage_brings_back_the_later_entry_whatever_became_of_the_earlier() {
    for is_lost in [false, true] {
        let (mut rig, store, bucket) = far_store(17).await;
        rig.backends[1].set(Mood::Down);
        put(&store, &bucket, "old", &random(3, 10)).await.unwrap();
        let earlier = overlapping_writes(&rig, &store, &bucket).await;
        drop(store);
        let store = set_the_writes_aside(&mut rig).await;
        if is_lost {
            rig.backends[2].objects.delete(&earlier).await.unwrap();
        }
        let salvage = rig::salvage(&store).await.unwrap();
        assert_eq!(salvage.count, 3 - u64::from(is_lost), "{salvage:?}");
        assert!(get(&store, &bucket, "second").await == Ok(Some(random(2, 2000))));
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_moment_or_a_clean_stop_the_loss_of_the_earlier_entry_is_a_gap() {
    for stops in [false, true] {
        let (mut rig, store, bucket) = far_store(6).await;
        let earlier = overlapping_writes(&rig, &store, &bucket).await;
        if stops {
            store.close().await;
        } else {
            // These commits add no entry.
            for _ in 0..10 {
                delete(&store, &bucket, "absent").await.unwrap();
                sleep(Duration::from_millis(200)).await;
            }
        }
        drop(store);
        for backend in &rig.backends {
            backend.objects.delete(&earlier).await.unwrap();
        }
        rig.lose_host();
        let error = rig.recover(false).await.unwrap_err();
        assert!(error.to_string().contains("has a gap"), "{error}");
    }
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
