//! Clients that pause or crawl: what their transfers keep from others, and that they still end well.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::{TryStreamExt, future::join_all};
use strew_store::*;
use tokio::time::{Instant, sleep};

use crate::rig::{OWNER, Rig, commit, delete, get, put, random, read, run};

const MIB: usize = 1 << 20;
/// Long enough for any transfer to be parked.
const PAUSE: Duration = Duration::from_secs(6);

fn small_host(seed: u64) -> Rig {
    let mut rig = Rig::new(seed, 2, 3);
    rig.options.memory = 64 << 20;
    rig.options.chunk_size = 64 << 10;
    rig
}

async fn bobs_bucket(store: &Store) -> Bucket {
    let create = store.create_bucket("bob", "bobs", BucketConfig::default());
    create.await.unwrap()
}

/// Bob writes and reads without waiting for anyone. Time passes only while everything waits.
async fn assert_bob_is_served(store: &Store, bucket: &Bucket) {
    let data = random(99, 4 * MIB);
    let start = Instant::now();
    put(store, bucket, "key", &data).await.unwrap();
    let object = store.object(bucket, "key", None).await.unwrap();
    assert!(drain(client_read(store, &object)).await == data);
    assert!(start.elapsed() < Duration::from_secs(1), "{start:?}");
}

fn client_read(store: &Store, object: &Object) -> Reader {
    let whole = 0..object.size;
    store.read_for_client(object, vec![whole]).unwrap()
}

async fn drain(mut reader: Reader) -> Vec<u8> {
    let mut all = Vec::new();
    while let Some(bytes) = reader.try_next().await.unwrap() {
        all.extend_from_slice(&bytes);
    }
    all
}

async fn content_bytes(store: &Store) -> usize {
    store.status().await.unwrap().deduplicated_bytes as usize
}

#[tokio::test(start_paused = true)]
async fn paused_uploads_keep_nothing_from_others_and_go_on_later() {
    for chunk_size in [64 << 10, MIB] {
        let mut rig = small_host(1);
        rig.options.chunk_size = chunk_size;
        let (store, bucket) = rig.init().await;
        let bobs = bobs_bucket(&store).await;
        let paused = async |number: u64| {
            let data = random(number, 120_000);
            let mut upload = store.upload(OWNER, None).await.unwrap();
            upload.write(data.slice(..90_000)).await.unwrap();
            upload.wait_for(sleep(5 * PAUSE)).await.unwrap();
            upload.write(data.slice(90_000..)).await.unwrap();
            let key = number.to_string();
            commit(&store, &bucket, &key, upload).await.unwrap();
            assert!(get(&store, &bucket, &key).await.unwrap() == Some(data));
        };
        let bob = async {
            sleep(2 * PAUSE).await;
            assert_bob_is_served(&store, &bobs).await;
        };
        futures::join!(join_all((0..100).map(paused)), bob);
    }
}

#[tokio::test(start_paused = true)]
async fn pauses_change_neither_the_chunks_nor_the_etag() {
    let rig = small_host(2);
    let (store, bucket) = rig.init().await;
    let data = random(1, 3 * MIB);
    let etag = put(&store, &bucket, "quick", &data).await.unwrap().etag;
    for seed in 0..8 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let expected = rng.bool().then_some(data.len() as u64);
        let mut upload = store.upload(OWNER, expected).await.unwrap();
        let mut rest = data.clone();
        while !rest.is_empty() {
            let most = rng.choice([100, 20_000, 700_000]).unwrap();
            let some = rest.split_to(rng.usize(1..most).min(rest.len()));
            upload.write(some).await.unwrap();
            if rng.bool() {
                upload.wait_for(sleep(PAUSE)).await.unwrap();
            }
        }
        let slow = commit(&store, &bucket, "slow", upload).await.unwrap();
        assert_eq!(slow.etag, etag, "seed {seed}");
        assert_eq!(content_bytes(&store).await, data.len(), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn unread_downloads_keep_nothing_from_others_and_fetch_nothing_twice() {
    let rig = small_host(3);
    let (store, bucket) = rig.init().await;
    let bobs = bobs_bucket(&store).await;
    let data = random(1, 3 * MIB);
    put(&store, &bucket, "key", &data).await.unwrap();
    let object = store.object(&bucket, "key", None).await.unwrap();
    let mut unread = Vec::new();
    for _ in 0..60 {
        let mut reader = client_read(&store, &object);
        let first = reader.try_next().await.unwrap().unwrap();
        unread.push((first, reader));
    }
    sleep(PAUSE).await;
    assert_bob_is_served(&store, &bobs).await;
    for (first, reader) in unread {
        let mut all = first.to_vec();
        drop(first);
        all.extend(drain(reader).await);
        assert!(all == data);
    }

    // A read that is all fetched needs no backend after its pause.
    let mut reader = store.read_for_client(&object, vec![0..200_000; 1]).unwrap();
    let mut all = reader.try_next().await.unwrap().unwrap().to_vec();
    sleep(PAUSE).await;
    rig.set_all(crate::faulty::Mood::Down);
    all.extend(drain(reader).await);
    assert!(all == data[..200_000]);
}

#[tokio::test(start_paused = true)]
async fn paused_transfers_end_well_without_a_disk_to_spool_to() {
    let mut rig = small_host(4);
    let folder = rig.options.data_dir.clone();
    rig.options.data_dir = folder.join("data");
    let (store, bucket) = rig.init().await;
    let data = random(1, 3 * MIB);
    put(&store, &bucket, "key", &data).await.unwrap();
    let object = store.object(&bucket, "key", None).await.unwrap();
    let mut reader = client_read(&store, &object);
    // The catalog's open files stay usable.
    std::fs::rename(folder.join("data"), folder.join("elsewhere")).unwrap();

    let mut upload = store.upload(OWNER, None).await.unwrap();
    let mut all = Vec::new();
    while let Some(bytes) = reader.try_next().await.unwrap() {
        all.extend_from_slice(&bytes);
        upload.write(Bytes::copy_from_slice(&bytes)).await.unwrap();
        upload.wait_for(sleep(PAUSE)).await.unwrap();
    }
    assert!(all == data);
    assert_eq!(upload.finish().await.unwrap().etag(), object.etag);
}

#[tokio::test(start_paused = true)]
async fn slivers_of_many_chunks_are_fetched_a_few_at_a_time() {
    let rig = small_host(8);
    let (store, bucket) = rig.init().await;
    let data = random(1, 16 * MIB);
    put(&store, &bucket, "key", &data).await.unwrap();
    let object = store.object(&bucket, "key", None).await.unwrap();
    let starts = (0..object.size).step_by(64 << 10);
    let slivers = starts.map(|start| start..start + 1).collect();
    let mut reader = store.read_ranges(&object, slivers).unwrap();
    reader.try_next().await.unwrap();
    let backends = store.status().await.unwrap().backends;
    let fetched: u64 = backends.iter().map(|it| it.traffic.bytes_read).sum();
    assert!((1..2 * MIB as u64).contains(&fetched), "{fetched}");
    assert_eq!(drain(reader).await.len(), 255);
}

#[tokio::test(start_paused = true)]
async fn a_declared_length_takes_no_room() {
    let mut rig = small_host(5);
    for backend in &mut rig.options.pool.backends {
        backend.quota = Some(10 << 20);
    }
    let (store, _) = rig.init().await;
    let bobs = bobs_bucket(&store).await;
    let mut idle = Vec::new();
    for _ in 0..20 {
        let mut upload = store.upload(OWNER, Some(12 << 20)).await.unwrap();
        upload.write("x".into()).await.unwrap();
        idle.push(upload);
    }
    assert_bob_is_served(&store, &bobs).await;
    let too_large = store.upload(OWNER, Some(20 << 20)).await;
    assert!(matches!(too_large, Err(Error::Full(_))));
}

#[tokio::test(start_paused = true)]
async fn declared_lengths_do_not_measure_the_free_room() {
    let mut rig = small_host(6);
    for backend in &mut rig.options.pool.backends {
        backend.quota = Some(100 << 20);
    }
    let (store, _) = rig.init().await;
    let bobs = bobs_bucket(&store).await;
    let longest_accepted = async || {
        let mut bounds = 0_u64..1 << 30;
        while bounds.end - bounds.start > 1 {
            let middle = bounds.start.midpoint(bounds.end);
            match store.upload(OWNER, Some(middle)).await {
                Ok(_) => bounds.start = middle,
                Err(_) => bounds.end = middle,
            }
        }
        bounds.start
    };
    let before = longest_accepted().await;
    put(&store, &bobs, "key", &random(1, MIB)).await.unwrap();
    assert_eq!(longest_accepted().await, before);
}

#[tokio::test(start_paused = true)]
async fn a_right_that_ends_while_the_last_pack_is_on_its_way_stops_the_commit() {
    let rig = small_host(9);
    let (store, bucket) = rig.init().await;
    for backend in &rig.backends {
        backend.set_latency(Duration::from_millis(400));
    }
    for by_note in [false, true] {
        let mut upload = store.upload(OWNER, None).await.unwrap();
        upload.write(random(by_note.into(), MIB)).await.unwrap();
        let mut staged = upload.finish().await.unwrap();
        let is_allowed = Arc::new(AtomicBool::new(true));
        let seen = is_allowed.clone();
        staged.only_while(move || seen.load(SeqCst));
        staged.unless_noted("revoked".into());
        let metadata = Metadata::default();
        let put = store.put_object(&bucket, "key", staged, metadata, Conditions::default());
        let withdraw = async {
            sleep(Duration::from_millis(50)).await;
            match by_note {
                true => store.set_note("revoked", Vec::new(), None).await.unwrap(),
                false => is_allowed.store(false, SeqCst),
            }
        };
        assert_eq!(
            futures::join!(put, withdraw).0.err(),
            Some(Error::Withdrawn)
        );
        assert_eq!(get(&store, &bucket, "key").await, Ok(None));
    }
}

/// On the real clock, because a simulation sometimes lets gc ignore all holds.
#[tokio::test]
async fn gc_spares_only_what_open_transfers_need() {
    for is_other_process in [false, true] {
        let mut rig = Rig::new(7, 2, 3);
        rig.options.environment = Environment::system();
        let (store, bucket) = rig.init().await;
        let collector = match is_other_process {
            true => Store::join(rig.options.clone()).await.unwrap(),
            false => store.clone(),
        };
        let [open, reused, other] = [1, 2, 3].map(|seed| random(seed, 3 * MIB));
        for (key, data) in [("open", &open), ("reused", &reused), ("other", &other)] {
            put(&store, &bucket, key, data).await.unwrap();
        }
        let object = store.object(&bucket, "open", None).await.unwrap();
        // It has a closed run and an open one, of chunks that only a deleted object refers to.
        let mut upload = store.upload(OWNER, None).await.unwrap();
        upload.write(reused.clone()).await.unwrap();
        upload.wait_for(sleep(PAUSE)).await.unwrap();
        for key in ["open", "reused", "other"] {
            delete(&store, &bucket, key).await.unwrap();
        }

        run(&collector, Job::Gc).await.unwrap();
        let kept = content_bytes(&store).await;
        assert!((5 * MIB..=6 * MIB).contains(&kept), "{kept}");
        assert!(read(&store, &object).await.unwrap() == open);
        commit(&store, &bucket, "copy", upload).await.unwrap();
        assert!(get(&store, &bucket, "copy").await.unwrap() == Some(reused));

        drop(object);
        run(&collector, Job::Gc).await.unwrap();
        assert_eq!(content_bytes(&store).await, 3 * MIB);
    }
}
