//! The chunks of small writes, which ride in the journal.

use object_store::ObjectStoreExt;
use strew_store::*;

use super::far_store;
use crate::{
    faulty::Mood,
    rig::{delete, get, put, random, run, salvage},
};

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

#[tokio::test(start_paused = true)]
async fn a_loose_chunk_that_an_index_hides_stays_in_the_journal() {
    let (mut rig, store, bucket) = far_store(19).await;
    let data = random(1, 3000);
    put(&store, &bucket, "key", &data).await.unwrap();
    store.close().await;
    let catalog = rig.catalog();
    let find = "SELECT fingerprint, rootpage, page_size FROM loose, sqlite_schema, pragma_page_size
                WHERE name = 'sqlite_autoindex_loose_1'";
    let row = catalog.query_row(find, [], |row| row.try_into());
    let (fingerprint, page, page_size): (Vec<u8>, u32, u32) = row.unwrap();
    catalog
        .pragma_update(None, "journal_mode", "DELETE")
        .unwrap();
    drop(catalog);
    let path = rig.options.data_dir.join("catalog.db");
    let mut file = std::fs::read(&path).unwrap();
    let index = &mut file[((page - 1) * page_size) as usize..];
    let key = index.windows(20).position(|it| it == fingerprint).unwrap();
    index[key] ^= 1;
    std::fs::write(path, file).unwrap();

    let store = rig.open().await;
    for seed in 0..3 {
        store.set_note("note", vec![seed], None).await.unwrap();
        let _damage = run(&store, Job::Gc).await;
    }
    store.close().await;
    rig.lose_host();
    rig.recover(false).await.unwrap();
    assert!(get(&rig.open().await, &bucket, "key").await == Ok(Some(data)));
}

#[tokio::test(start_paused = true)]
async fn content_that_was_lost_in_a_gap_is_never_acknowledged_again() {
    let (mut rig, store, bucket) = far_store(18).await;
    let data = random(1, 2000);
    put(&store, &bucket, "first", &data).await.unwrap();
    let (gap, _) = rig.backends[0].sent().pop().unwrap();
    put(&store, &bucket, "same", &data).await.unwrap();
    store.close().await;
    for backend in &rig.backends {
        backend.objects.delete(&gap).await.unwrap();
    }
    rig.lose_host();
    rig.recover(true).await.unwrap();

    let store = rig.open().await;
    let lost = store.object(&bucket, "same", None).await.unwrap();
    let copy = || {
        let (metadata, conditions) = Default::default();
        store.copy_object(&lost, &bucket, "copy", metadata, conditions)
    };
    assert!(matches!(copy().await, Err(Error::Damaged(_))));
    put(&store, &bucket, "again", &data).await.unwrap();
    copy().await.unwrap();
    assert!(get(&store, &bucket, "copy").await == Ok(Some(data)));
}

#[tokio::test(start_paused = true)]
async fn content_that_a_gap_had_collected_comes_back_after_a_second_recovery() {
    let (mut rig, store, bucket) = far_store(20).await;
    let data = random(1, 2000);
    put(&store, &bucket, "old", &data).await.unwrap();
    rig.backends[1].set(Mood::Down);
    delete(&store, &bucket, "old").await.unwrap();
    run(&store, Job::Gc).await.unwrap();
    rig.backends[1].set(Mood::Sound);
    rig.backends[2].set(Mood::Down);
    store.probe().await;
    store.set_note("after", Vec::new(), None).await.unwrap();
    store.close().await;

    // This catalog does not see the deletion, so it stores the content no second time.
    rig.lose_host();
    rig.recover(true).await.unwrap();
    put(&rig.open().await, &bucket, "new", &data).await.unwrap();
    rig.set_all(Mood::Sound);
    rig.lose_host();
    let recovery = rig.recover(false).await.unwrap();
    assert!(
        recovery.warnings[0].contains("strew salvage"),
        "{recovery:?}"
    );

    let store = rig.open().await;
    run(&store, Job::Gc).await.unwrap();
    assert!(salvage(&store).await.unwrap().is_clean());
    assert!(get(&store, &bucket, "new").await == Ok(Some(data)));
    assert_eq!(store.status().await.unwrap().set_aside, None);
}
