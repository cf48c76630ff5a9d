//! What the backends are asked, and what that costs.

use std::{sync::Arc, time::Duration};

use object_store::{ObjectStoreExt, path::Path};
use strew_store::*;
use tokio::time::sleep;

use crate::{postgres::Postgres, rig::*};

const DAY: Millis = 86_400_000;
/// Long enough for an open store to save its counts.
const SAVED: Duration = Duration::from_secs(6);

async fn tallies(rig: &Rig) -> Vec<BackendTally> {
    let store = Store::inspect(rig.options.clone()).await.unwrap();
    store.tallies().await.unwrap().into_values().collect()
}

async fn total(rig: &Rig, count: fn(&Tally) -> u64) -> u64 {
    let tallies = tallies(rig).await;
    tallies.iter().map(|backend| count(&backend.tally)).sum()
}

async fn counts_add_up_over_processes(rig: Rig) {
    const SIZE: u64 = 2 << 20;
    let (store, bucket) = rig.init().await;
    let data = random(1, SIZE as usize);
    put(&store, &bucket, "a", &data).await.unwrap();
    store.close().await;
    let first = tallies(&rig).await;
    assert_eq!(first.len(), 3);
    for (counted, paths) in first.iter().zip(rig.paths().await) {
        assert!(counted.tally.puts >= paths.len() as u64, "{counted:?}");
    }
    let before = total(&rig, |tally| tally.egress_bytes).await;

    let gateway = rig.open().await;
    let command = Store::join(rig.options.clone()).await.unwrap();
    for store in [&gateway, &command] {
        assert_eq!(get(store, &bucket, "a").await.unwrap().unwrap(), data);
    }
    gateway.close().await;
    command.close().await;
    let egress = total(&rig, |tally| tally.egress_bytes).await - before;
    assert!((2 * SIZE..3 * SIZE).contains(&egress), "{egress}");
    assert_eq!(tallies(&rig).await[0].since, first[0].since);
}

#[tokio::test(start_paused = true)]
async fn counts_add_up_over_processes_in_sqlite() {
    counts_add_up_over_processes(Rig::new(1, 2, 3)).await;
}

#[tokio::test(start_paused = true)]
async fn counts_add_up_over_processes_in_postgres() {
    let mut rig = Rig::new(1, 2, 3);
    rig.use_postgres(Arc::new(Postgres::start()));
    counts_add_up_over_processes(rig).await;
}

#[tokio::test(start_paused = true)]
async fn probes_count_across_a_reload_and_a_crash() {
    let rig = Rig::new(2, 2, 3);
    let (store, _) = rig.init().await;
    sleep(SAVED).await;
    let before = total(&rig, |tally| tally.gets).await;
    assert!(before > 0);
    for _ in 0..2 {
        for _ in 0..50 {
            store.probe().await;
        }
        store.reload(rig.options.pool.clone()).await.unwrap();
    }
    sleep(SAVED).await;
    drop(store);
    let gets = total(&rig, |tally| tally.gets).await - before;
    assert!(gets >= 3 * 100, "{gets}");
}

#[tokio::test(start_paused = true)]
async fn each_page_of_a_listing_is_a_request() {
    let rig = Rig::new(3, 2, 3);
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "a", &random(1, 2 << 20))
        .await
        .unwrap();
    for number in 0..2500 {
        let path = Path::from(format!("packs/other-{number}"));
        let objects = &rig.backends[0].objects;
        objects.put(&path, "x".into()).await.unwrap();
    }
    run(&store, Job::QuickScrub).await.unwrap();
    store.close().await;
    let tallies = tallies(&rig).await;
    assert_eq!(tallies[0].tally.lists, tallies[1].tally.lists + 2);
}

#[tokio::test(start_paused = true)]
async fn counts_leave_the_window() {
    let rig = Rig::new(4, 2, 3);
    let (store, _) = rig.init().await;
    store.close().await;
    let environment = &rig.options.environment;
    environment.set_clock_error(29 * DAY);
    assert_eq!(tallies(&rig).await.len(), 3);
    environment.set_clock_error(30 * DAY);
    assert_eq!(tallies(&rig).await, []);

    environment.set_clock_error(0);
    let age = "UPDATE tallies SET hour = hour - 720";
    assert_eq!(rig.catalog().execute(age, []), Ok(3));
    rig.open().await.close().await;
    let count = "SELECT count(*) FROM tallies";
    let rows = rig.catalog().query_row(count, [], |row| row.get(0));
    assert_eq!(rows, Ok(3));
    assert_eq!(tallies(&rig).await.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn inspecting_saves_nothing() {
    let rig = Rig::new(5, 2, 3);
    rig.init().await.0.close().await;
    let before = tallies(&rig).await;
    let store = Store::inspect(rig.options.clone()).await.unwrap();
    store.probe().await;
    sleep(SAVED).await;
    store.close().await;
    assert_eq!(tallies(&rig).await, before);
}

#[tokio::test(start_paused = true)]
async fn a_malformed_row_is_skipped_and_replaced() {
    let rig = Rig::new(6, 2, 3);
    rig.init().await.0.close().await;
    let spoil = "UPDATE tallies SET body = x'ff'";
    assert_eq!(rig.catalog().execute(spoil, []), Ok(3));
    assert_eq!(tallies(&rig).await, []);
    rig.open().await.close().await;
    assert_eq!(tallies(&rig).await.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_catalog_of_format_1_has_no_counts() {
    let rig = Rig::new(7, 2, 3);
    rig.init().await.0.close().await;
    rig.downgrade_catalog();
    assert_eq!(tallies(&rig).await, []);
}
