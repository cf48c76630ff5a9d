//! The configured limits on bandwidth, on a line that itself takes no time.

use std::time::Duration;

use futures::{TryStreamExt, future::join_all};
use strew_store::Job;
use tokio::time::sleep;

use super::{
    clients::{self, timed},
    shared::{MB, MIB, Site},
};
use crate::{
    faulty::Mood,
    rig::{Rig, get, put, random, run},
};

async fn set_limits(site: &Site, up: Option<u64>, down: Option<u64>) {
    let mut pool = site.rig.options.pool.clone();
    pool.upload_limit = up;
    pool.download_limit = down;
    site.store.reload(pool).await.unwrap();
    site.up.take_carried();
    site.down.take_carried();
}

/// Checks that `bytes` took the limit's time, less that of the last transfer, which goes at once.
fn assert_kept(bytes: u64, seconds: f64, limit: u64) {
    let due = bytes as f64 / limit as f64;
    assert!(due > 20.0, "too few bytes to tell: {bytes}");
    assert!(
        (due - 7.0..due * 1.1).contains(&seconds),
        "{seconds} s for {due}"
    );
}

#[tokio::test(start_paused = true)]
async fn clients_keep_to_the_limits_and_no_backend_looks_slow() {
    for is_local in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let mut rig = Rig::new(1, 2, 3);
        for backend in &mut rig.options.pool.backends {
            backend.folder = is_local.then(|| folder.path().into());
        }
        let site = Site::of(rig).await;
        set_limits(&site, Some(MB / 10), Some(MB / 5)).await;
        let data = random(1, 12 * MIB);
        let (wait, seconds) = timed(clients::upload(&site, "key", &data)).await;
        assert_kept(site.up.take_carried(), seconds, MB / 10);
        assert!(wait < Duration::from_secs(55), "{wait:?}");
        site.down.take_carried();
        let (_, seconds) = timed(clients::download(&site, "key", &data)).await;
        let fetched = site.down.take_carried();
        assert_kept(fetched, seconds, MB / 5);
        assert!((fetched as f64) < 1.1 * data.len() as f64, "{fetched}");
        site.assert_sound().await;
    }
}

#[tokio::test(start_paused = true)]
async fn small_requests_do_not_queue_behind_large_ones() {
    let site = Site::new(2, 3).await;
    let old = random(1, 8 * MIB);
    put(&site.store, &site.bucket, "old", &old).await.unwrap();
    set_limits(&site, Some(MB / 10), Some(MB / 10)).await;
    let small_requests = async {
        for seed in 10..20 {
            sleep(Duration::from_secs(3)).await;
            let data = random(seed, 4096);
            let both = async {
                put(&site.store, &site.bucket, "small", &data).await?;
                get(&site.store, &site.bucket, "small").await
            };
            let (read, seconds) = timed(both).await;
            assert!(read.unwrap() == Some(data));
            assert!(seconds < 1.5, "{seconds}");
        }
    };
    let new = random(2, 8 * MIB);
    let upload = clients::upload(&site, "new", &new);
    tokio::join!(
        upload,
        clients::download(&site, "old", &old),
        small_requests
    );
}

#[tokio::test(start_paused = true)]
async fn a_reload_lifts_a_limit_for_a_transfer_under_way() {
    let site = Site::new(2, 3).await;
    set_limits(&site, Some(10_000), None).await;
    let lift = async {
        sleep(Duration::from_secs(20)).await;
        assert!(site.up.take_carried() < MB);
        set_limits(&site, None, None).await;
    };
    let data = random(1, 8 * MIB);
    let ((_, seconds), ()) = tokio::join!(timed(clients::upload(&site, "key", &data)), lift);
    assert!((20.0..25.0).contains(&seconds), "{seconds}");
}

#[tokio::test(start_paused = true)]
async fn repair_and_scrub_keep_to_the_limits() {
    let site = Site::new(2, 3).await;
    site.rig.backends[2].set(Mood::Down);
    for seed in 0..40 {
        let data = random(seed, MIB / 2);
        let key = seed.to_string();
        put(&site.store, &site.bucket, &key, &data).await.unwrap();
    }
    site.rig.backends[2].set(Mood::Sound);
    set_limits(&site, Some(MB / 4), None).await;
    let (report, seconds) = timed(run(&site.store, Job::Repair)).await;
    report.unwrap();
    assert_kept(site.up.take_carried(), seconds, MB / 4);
    site.assert_sound().await;

    set_limits(&site, None, Some(MB / 4)).await;
    let (report, seconds) = timed(run(&site.store, Job::Scrub)).await;
    report.unwrap();
    assert_kept(site.down.take_carried(), seconds, MB / 4);
}

#[tokio::test(start_paused = true)]
async fn small_requests_that_could_fill_a_limit_leave_room_for_large_ones() {
    let site = Site::new(2, 3).await;
    let large = random(1, 4 * MIB);
    put(&site.store, &site.bucket, "large", &large)
        .await
        .unwrap();
    set_limits(&site, None, Some(MB / 2)).await;
    let object = site
        .store
        .object(&site.bucket, "large", None)
        .await
        .unwrap();
    let small_reads = (0..10).map(async |client| {
        loop {
            let range = client * 200_000..client * 200_000 + 1000;
            let reader = site.store.read(&object, range).unwrap();
            reader.try_collect::<Vec<_>>().await.unwrap();
        }
    });
    tokio::select! {
        read = get(&site.store, &site.bucket, "large") => assert!(read.unwrap() == Some(large)),
        _ = join_all(small_reads) => {}
        () = sleep(Duration::from_secs(30)) => panic!("the large read starves"),
    }
}
