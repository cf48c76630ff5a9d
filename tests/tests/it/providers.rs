//! Providers that throttle, refuse and bill.

mod libpq;
mod webdav;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

use serde_json::json;
use strew_tests::{ACCOUNT, KIB, Kind, Mock, Provider, Strew, eventually, files, random, reply};

use crate::backends::healed;

/// Has the mock answer every request with this status and `Retry-After`, and counts them.
fn throttle(mock: &Mock, status: u16, wait: String) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    mock.answer_with(move |_| {
        counter.fetch_add(1, SeqCst);
        let mut response = reply(status, "");
        let headers = response.headers_mut();
        headers.insert("retry-after", wait.parse().unwrap());
        response
    });
    count
}

#[tokio::test]
async fn a_wait_is_kept_while_reads_and_writes_go_round_the_backend() {
    let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_mins(10));
    for (status, wait) in [(429, "600".into()), (503, date)] {
        let (setup, mocks) = Mock::pool().await;
        let strew = setup.set("cache.size", 0).start().await;
        let bucket = strew.bucket("throttled").await;
        bucket.put("old", &random(0, 100 * KIB)).await;
        let requests = throttle(&mocks[0], status, wait);
        bucket.put("first", b"meets the refusal").await;
        let first = requests.load(SeqCst);
        // Requests that were under way together cannot know of each other's answers.
        assert!((1..=4).contains(&first), "{first} requests");
        for seed in 1..6 {
            let data = random(seed, 100 * KIB);
            bucket.put("new", &data).await;
            bucket.expect("new", &data).await;
            bucket.expect("old", &random(0, 100 * KIB)).await;
        }
        eventually("the log gives the cause", async || {
            strew.log().contains("asked for a pause")
        })
        .await;
        assert_eq!(requests.load(SeqCst), first);

        mocks[0].behave();
        assert!(strew.reload().await);
        healed(&strew).await;
    }
}

#[tokio::test]
async fn a_backend_is_used_again_when_its_wait_is_over() {
    let (setup, mocks) = Mock::pool().await;
    let strew = setup.start().await;
    let bucket = strew.bucket("throttled").await;
    throttle(&mocks[0], 429, "4".into());
    bucket.put("object", &random(1, 100 * KIB)).await;
    mocks[0].behave();
    healed(&strew).await;
    strew.run(&["scrub"]).await.ok();
}

#[tokio::test]
async fn a_short_wait_fails_no_write() {
    let (setup, mocks) = Mock::pool().await;
    let strew = setup.set("coding.write_quorum", 3).start().await;
    let bucket = strew.bucket("patient").await;
    let puts = Arc::new(AtomicUsize::new(0));
    let counter = puts.clone();
    mocks[0].answer_with(move |call| {
        if !call.is("PUT", "/packs/") || counter.fetch_add(1, SeqCst) > 0 {
            return call.serve();
        }
        let mut response = reply(429, "");
        response.headers_mut().insert("retry-after", 1.into());
        response
    });
    bucket.put("object", &random(1, 300 * KIB)).await;
    assert_eq!(puts.load(SeqCst), 2);
}

#[tokio::test]
async fn bulk_deletes_leave_no_share_at_any_kind_of_bucket() {
    let (s3, azure, google) = tokio::join!(
        Provider::start(Kind::S3),
        Provider::start(Kind::Azure),
        Provider::start(Kind::Google)
    );
    let backends = [s3.backend("a"), azure.backend("b"), google.backend("c")];
    let strew = Strew::builder().set("backends", backends).start().await;
    let bucket = strew.bucket("bulk").await;
    for seed in 0..6 {
        bucket.put("object", &random(seed, 300 * KIB)).await;
    }
    bucket.delete("object").await;
    let gc = strew.run(&["gc", "--json"]).await;
    gc.ok();
    let deleted = gc.json()["bytes_deleted"].as_u64().unwrap();
    assert!(deleted >= 6 * 450 * KIB as u64, "{gc:?}");
    assert_eq!(files(s3.shares().join("a/packs")).len(), 0);
    assert_eq!(files(google.shares().join("c/packs")).len(), 0);
}

#[tokio::test]
async fn a_bulk_delete_that_fails_on_a_strange_key_is_an_error() {
    let mock = Mock::start().await;
    mock.answer_with(|call| match call.method.as_str() {
        "GET" => reply(200, "<ListBucketResult></ListBucketResult>"),
        "POST" => reply(
            200,
            "<DeleteResult><Error><Key>other</Key><Code>AccessDenied</Code><Message>No</Message>\
             </Error></DeleteResult>",
        ),
        _ => reply(403, ""),
    });
    let options = json!({
        "endpoint": mock.endpoint(),
        "access_key_id": ACCOUNT.id,
        "secret_access_key": ACCOUNT.secret,
    });
    let backend = json!({ "name": "s3", "url": "s3://shares/s3", "options": options });
    let strew = Strew::builder().set("backends.0", backend).write();
    let check = strew.run(&["backends", "check"]).await;
    assert_eq!(check.code, Some(3), "{check:?}");
}
