//! Providers that are full, while gc needs room to free any.

use super::*;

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
