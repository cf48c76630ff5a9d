//! Damage to the catalog or to a snapshot must not spread to the journal.

use super::*;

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
