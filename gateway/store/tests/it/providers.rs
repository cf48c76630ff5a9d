//! Providers that throttle, refuse and bill.

mod billed;

use std::{collections::BTreeSet, time::Duration};

use object_store::ObjectStoreExt;
use strew_store::{Bucket, Job, Store};
use tokio::time::sleep;

use self::billed::{Billed, Request, Verb};
use crate::{
    faulty::Mood,
    rig::{Rig, delete, get, put, random, run},
};

const MARKER: &str = "strew-marker";
const HOUR: Duration = Duration::from_hours(1);
/// The size of each object, which becomes a pack of its own.
const OBJECT: usize = 40_000;

fn forbidden() -> object_store::Error {
    object_store::Error::PermissionDenied {
        path: String::new(),
        source: "403 Forbidden".into(),
    }
}

fn unauthenticated() -> object_store::Error {
    object_store::Error::Unauthenticated {
        path: String::new(),
        source: "no such user".into(),
    }
}

fn failure(text: &str) -> object_store::Error {
    object_store::Error::Generic {
        store: "billed",
        source: text.into(),
    }
}

fn count(bill: &[Request], verb: Verb, start: &str) -> usize {
    bill.iter().filter(|it| it.is(verb, start)).count()
}

async fn start() -> (Rig, [Billed; 3], Store, Bucket) {
    let mut rig = Rig::new(1, 2, 3);
    let accounts = Billed::around(&mut rig);
    let (store, bucket) = rig.init().await;
    (rig, accounts, store, bucket)
}

async fn fill(store: &Store, bucket: &Bucket, objects: u64) {
    for seed in 0..objects {
        let data = random(seed, OBJECT);
        put(store, bucket, &seed.to_string(), &data).await.unwrap();
    }
}

async fn is_up(store: &Store) -> bool {
    store.status().await.unwrap().backends[0].up
}

#[tokio::test(start_paused = true)]
async fn an_idle_provider_is_probed_once_in_five_minutes() {
    let (_rig, accounts, store, bucket) = start().await;
    fill(&store, &bucket, 1).await;
    sleep(Duration::from_mins(1)).await;
    accounts[0].bill();
    sleep(HOUR).await;
    let probes = count(&accounts[0].bill(), Verb::Get, MARKER);
    assert!((11..=12).contains(&probes), "{probes} probes in an hour");

    accounts[0].refuse(|_| Some(failure("connection refused")));
    put(&store, &bucket, "next", &random(9, 100)).await.unwrap();
    sleep(Duration::from_millis(200)).await;
    assert!(!is_up(&store).await, "a failure prompts a probe at once");
}

#[tokio::test(start_paused = true)]
async fn a_bucket_that_was_swapped_while_idle_is_noticed_at_the_next_write() {
    let (rig, _accounts, store, bucket) = start().await;
    sleep(Duration::from_mins(1)).await;
    let objects = &rig.backends[0].objects;
    objects.delete(&MARKER.into()).await.unwrap();
    fill(&store, &bucket, 1).await;
    sleep(Duration::from_millis(200)).await;
    assert!(!is_up(&store).await);
}

#[tokio::test(start_paused = true)]
async fn probes_back_off_from_a_provider_that_turns_them_away() {
    let refusals: [fn() -> object_store::Error; 3] = [forbidden, unauthenticated, || {
        failure("status code: 429 Too Many Requests")
    }];
    for refusal in refusals {
        let (rig, accounts, store, bucket) = start().await;
        accounts[0].refuse(move |_| Some(refusal()));
        fill(&store, &bucket, 1).await;
        accounts[0].bill();
        sleep(HOUR).await;
        let requests = accounts[0].bill().len();
        assert!((12..=20).contains(&requests), "{requests} in an hour");

        accounts[0].behave();
        store.reload(rig.options.pool.clone()).await.unwrap();
        assert!(is_up(&store).await, "a reload does not wait");
    }
}

#[tokio::test(start_paused = true)]
async fn writes_that_need_a_provider_do_not_each_try_its_refused_key() {
    let mut rig = Rig::new(1, 2, 3);
    rig.options.pool.write_quorum = Some(3);
    let accounts = Billed::around(&mut rig);
    let (store, bucket) = rig.init().await;
    accounts[0].refuse(|_| Some(unauthenticated()));
    store.probe().await;
    accounts[0].bill();
    for _ in 0..100 {
        put(&store, &bucket, "key", &random(1, 9))
            .await
            .unwrap_err();
        sleep(Duration::from_millis(200)).await;
    }
    let requests = accounts[0].bill().len();
    assert!(requests <= 4, "{requests} requests in 20 s");
}

#[tokio::test(start_paused = true)]
async fn a_provider_that_was_unreachable_is_noticed_soon() {
    let (_rig, accounts, store, _) = start().await;
    accounts[0].refuse(|_| Some(failure("connection refused")));
    store.probe().await;
    accounts[0].bill();
    sleep(HOUR).await;
    let requests = accounts[0].bill().len();
    assert!(requests <= 400, "{requests} requests in an hour");
    accounts[0].behave();
    sleep(Duration::from_secs(12)).await;
    assert!(is_up(&store).await);
}

/// Stores 30 packs while the first backend refuses the puts that `refuses` picks, and lets repair
/// run in the foreground and in the background. Returns how many packs it downloaded.
async fn downloads_while(refuses: fn(&Request) -> bool) -> usize {
    let (_rig, accounts, store, bucket) = start().await;
    accounts[0].refuse(move |it| (it.verb == Verb::Put && refuses(it)).then(forbidden));
    fill(&store, &bucket, 30).await;
    accounts[0].bill();
    accounts[1].bill();
    for _ in 0..3 {
        let report = run(&store, Job::Repair).await.unwrap();
        let names_it = |problem: &String| problem.contains("cannot be written to `b00`");
        assert!(report.problems.iter().any(names_it), "{report:?}");
    }
    store.start_upkeep();
    sleep(Duration::from_mins(5)).await;
    let mut downloads = accounts[1].bill();
    downloads.retain(|it| it.is(Verb::Get, "packs"));
    let packs: BTreeSet<_> = downloads.iter().map(|it| &it.path).collect();
    assert_eq!(downloads.len(), packs.len(), "a pack was downloaded twice");
    let uploads = count(&accounts[0].bill(), Verb::Put, "packs");
    assert!(uploads <= 30, "{uploads} shares were sent in vain");

    accounts[0].behave();
    let report = run(&store, Job::Repair).await.unwrap();
    assert!(report.is_clean(), "{report:?}");
    assert!(run(&store, Job::Scrub).await.unwrap().is_clean());
    packs.len()
}

#[tokio::test(start_paused = true)]
async fn repair_downloads_nothing_for_a_backend_that_refuses_all_writes() {
    assert_eq!(downloads_while(|_| true).await, 0);
}

#[tokio::test(start_paused = true)]
async fn repair_stops_at_a_backend_that_refuses_large_objects() {
    assert_eq!(downloads_while(|it| it.size > OBJECT / 4).await, 2);
}

#[tokio::test(start_paused = true)]
async fn repair_stops_at_a_backend_that_refuses_the_folder_of_packs() {
    assert_eq!(downloads_while(|it| it.path.starts_with("packs")).await, 2);
}

#[tokio::test(start_paused = true)]
async fn one_refused_folder_does_not_hold_up_the_other_shares() {
    for folder_of in [0, 7] {
        let (rig, accounts, store, bucket) = start().await;
        accounts[0].refuse(|it| it.is(Verb::Put, "packs").then(forbidden));
        fill(&store, &bucket, 20).await;
        let mut shares = accounts[0].bill();
        shares.retain(|it| it.is(Verb::Put, "packs"));
        let folder = shares[folder_of].path[.."packs/00".len()].to_owned();
        let refused = count(&shares, Verb::Put, &folder);
        accounts[0].refuse(move |it| it.is(Verb::Put, &folder).then(forbidden));
        accounts[1].bill();
        for _ in 0..3 {
            run(&store, Job::Repair).await.unwrap();
        }
        assert_eq!(rig.backends[0].paths("packs").await.len(), 20 - refused);
        assert_eq!(count(&accounts[1].bill(), Verb::Get, "packs"), 20);
    }
}

#[tokio::test(start_paused = true)]
async fn background_repair_resumes_when_writes_are_taken_again() {
    let (rig, accounts, store, bucket) = start().await;
    accounts[0].refuse(|it| it.is(Verb::Put, "packs").then(forbidden));
    store.start_upkeep();
    fill(&store, &bucket, 10).await;
    sleep(Duration::from_mins(1)).await;
    accounts[0].behave();
    sleep(Duration::from_mins(4)).await;
    assert_eq!(rig.backends[0].paths("packs").await.len(), 10);
}

/// A store with 40 dead packs and a live one, and empty bills.
async fn with_garbage() -> (Rig, [Billed; 3], Store, Bucket) {
    let (rig, accounts, store, bucket) = start().await;
    fill(&store, &bucket, 41).await;
    for seed in 0..40 {
        delete(&store, &bucket, &seed.to_string()).await.unwrap();
    }
    accounts[0].bill();
    (rig, accounts, store, bucket)
}

#[tokio::test(start_paused = true)]
async fn gc_deletes_in_bulk() {
    let (rig, accounts, store, bucket) = with_garbage().await;
    assert!(run(&store, Job::Gc).await.unwrap().is_clean());
    let bill = accounts[0].bill();
    assert_eq!(count(&bill, Verb::Delete, "packs"), 40);
    let calls = count(&bill, Verb::BulkDelete, "");
    assert!(calls <= 3, "{calls} calls");
    assert_eq!(rig.backends[0].paths("packs").await.len(), 1);
    let kept = get(&store, &bucket, "40").await.unwrap();
    assert_eq!(kept, Some(random(40, OBJECT)));
}

#[tokio::test(start_paused = true)]
async fn only_the_keys_that_a_bulk_delete_failed_on_are_tried_again() {
    let (rig, accounts, store, _) = with_garbage().await;
    let is_stuck = |path: &str| path.starts_with("packs") && path < "packs/4";
    accounts[0].refuse(move |it| (it.verb == Verb::Delete && is_stuck(&it.path)).then(forbidden));
    let report = run(&store, Job::Gc).await.unwrap();
    assert!(
        report.problems[0].contains("deleted at `b00`"),
        "{report:?}"
    );
    let left = rig.backends[0].paths("packs").await.len() - 1;
    assert!((1..20).contains(&left), "{left}");

    accounts[0].behave();
    accounts[0].bill();
    assert!(run(&store, Job::Gc).await.unwrap().is_clean());
    assert_eq!(count(&accounts[0].bill(), Verb::Delete, "packs"), left);
    assert_eq!(rig.backends[0].paths("packs").await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_bulk_delete_that_is_not_found_as_a_whole_has_deleted_nothing() {
    let (rig, accounts, store, _) = with_garbage().await;
    accounts[0].refuse(|it| {
        (it.verb == Verb::BulkDelete && it.size > 1).then(|| object_store::Error::NotFound {
            path: String::new(),
            source: "404".into(),
        })
    });
    assert!(!run(&store, Job::Gc).await.unwrap().is_clean());
    accounts[0].behave();
    assert!(run(&store, Job::Gc).await.unwrap().is_clean());
    assert_eq!(rig.backends[0].paths("packs").await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_spare_that_refuses_shares_costs_one_download() {
    let mut rig = Rig::new(1, 2, 3);
    let accounts = Billed::around(&mut rig);
    rig.options.pool.shares = Some(3);
    rig.options.upkeep.spare_after = Duration::from_mins(10);
    let (store, bucket) = rig.init().await;
    fill(&store, &bucket, 20).await;
    rig.add_backend();
    store.reload(rig.options.pool.clone()).await.unwrap();
    rig.backends[3].set(Mood::Refusing("packs"));
    rig.backends[0].set(Mood::Down);
    store.probe().await;
    run(&store, Job::Repair).await.unwrap();
    sleep(Duration::from_mins(11)).await;
    accounts[1].bill();
    for _ in 0..4 {
        assert!(!run(&store, Job::Repair).await.unwrap().is_clean());
        sleep(Duration::from_mins(1)).await;
    }
    assert_eq!(count(&accounts[1].bill(), Verb::Get, "packs"), 1);

    rig.backends[3].set(Mood::Sound);
    run(&store, Job::Repair).await.unwrap();
    assert_eq!(store.status().await.unwrap().survivable_losses, 1);
}
