//! Wrong S3 signatures are throttled, in one count with failed logins.

use std::time::Instant;

use aws_sdk_s3::primitives::DateTimeFormat;
use futures::future::join_all;
use serde_json::json;
use strew_tests::{ALICE, BOB, Key, Strew};

use super::login;
use crate::s3::{
    forms,
    raw::{Raw, Reply, Signer, base64, sign_v2, time},
};

/// How many wrong signatures in a row are answered.
const BURST: usize = 64;

const WRONG: Key = Key {
    secret: "a wrong guess",
    ..ALICE
};

#[derive(Clone, Copy, Debug)]
enum Way {
    V4,
    /// With a region that `s3s` refuses, so that the gateway verifies the signature itself.
    V4OddRegion,
    V4Url,
    V4Form,
    V2,
    V2Url,
    V2Form,
}

const WAYS: [Way; 7] = [
    Way::V4,
    Way::V4OddRegion,
    Way::V4Url,
    Way::V4Form,
    Way::V2,
    Way::V2Url,
    Way::V2Form,
];

/// Uploads an empty object, signed with `key`.
async fn upload(strew: &Strew, way: Way, key: Key) -> Reply {
    let put = Raw::new(strew, "PUT /bucket/key");
    let signed_in = |region| put.clone().by(Signer::new(key, region, 0));
    let v2 = |time: &str| sign_v2(key, &format!("PUT\n\n\n{time}\n/bucket/key"));
    let request = match way {
        Way::V4 => signed_in("us-east-1").sign(),
        Way::V4OddRegion => signed_in("US").sign(),
        Way::V4Url => signed_in("us-east-1").presign(600),
        Way::V2 => {
            let date = time(0, DateTimeFormat::HttpDate);
            let authorization = format!("AWS {}:{}", key.id, v2(&date));
            put.header("date", date)
                .header("authorization", authorization)
        }
        Way::V2Url => {
            let expires = time(600, DateTimeFormat::EpochSeconds);
            let signature = v2(&expires).replace('+', "%2B");
            let query = format!(
                "AWSAccessKeyId={}&Expires={expires}&Signature={signature}",
                key.id
            );
            Raw::new(strew, &format!("PUT /bucket/key?{query}"))
        }
        Way::V4Form => {
            let fields = forms::signed(key, json!([{ "key": "key" }]), 600);
            return forms::post(strew, &fields, &[("key", "key")], b"").await;
        }
        Way::V2Form => {
            let expiration = time(600, DateTimeFormat::DateTime);
            let conditions = json!([{ "bucket": "bucket" }, { "key": "key" }]);
            let policy = json!({ "expiration": expiration, "conditions": conditions });
            let policy = base64(policy.to_string());
            let fields = [
                ("key", "key"),
                ("AWSAccessKeyId", key.id),
                ("policy", &policy),
                ("signature", &sign_v2(key, &policy)),
            ];
            return forms::post(strew, &Vec::new(), &fields, b"").await;
        }
    };
    request.send("").await
}

/// Repeats a guess until it is throttled, and returns how often it was answered.
async fn answered(mut guess: impl AsyncFnMut() -> Reply) -> usize {
    for count in 0..4 * BURST {
        let reply = guess().await;
        if reply.status != 403 {
            reply.refused(429, "SlowDown");
            assert!(reply.header("retry-after").is_some(), "{reply:?}");
            return count;
        }
    }
    panic!("the guesses are never throttled");
}

#[tokio::test]
async fn every_way_of_signing_is_throttled() {
    let mut strew = Strew::start().await;
    strew.bucket("bucket").await;
    for way in WAYS {
        upload(&strew, way, ALICE).await.ok();
        let count = answered(async || upload(&strew, way, WRONG).await).await;
        assert!(count >= BURST, "{way:?} was throttled after {count}");
        assert_eq!(login(&strew, ALICE).send("").await.status, 429, "{way:?}");

        let unknown = Key {
            id: "nobody",
            ..ALICE
        };
        answered(async || upload(&strew, way, unknown).await).await;
        strew.restart().await;
    }
}

#[tokio::test]
async fn the_right_secret_waits_too_but_no_other_key_or_address() {
    let setup = Strew::builder().set("server.trusted_proxies", json!(["127.0.0.1"]));
    let strew = setup.start().await;
    let list = async |key: Key, address: &str| {
        let request = Raw::new(&strew, "GET /").by(Signer::new(key, "us-east-1", 0));
        let request = request.sign().header("x-forwarded-for", address);
        request.send("").await
    };
    // One failure is forgotten every few seconds, which may happen between the two requests.
    let mut statuses = Vec::new();
    for _ in 0..3 {
        answered(async || list(WRONG, "2001:db8::1").await).await;
        statuses.push(list(ALICE, "2001:db8::2").await.status);
    }
    assert!(statuses.contains(&429), "{statuses:?}");
    list(BOB, "2001:db8::1").await.ok();
    list(ALICE, "2001:db8:0:1::1").await.ok();
}

#[tokio::test]
async fn parallel_guesses_do_not_escape() {
    let strew = Strew::start().await;
    let start = Instant::now();
    let ways = WAYS.iter().cycle().take(6 * BURST);
    let replies = join_all(ways.map(|&way| upload(&strew, way, WRONG))).await;
    let answered = replies.iter().filter(|reply| reply.status != 429).count();
    let forgotten = start.elapsed().as_secs() as usize / 6;
    let threads = std::thread::available_parallelism().unwrap().get();
    assert!(answered <= BURST + forgotten + threads, "{answered}");
}

#[tokio::test]
async fn a_refusal_that_says_nothing_of_the_secret_does_not_count() {
    let strew = Strew::start().await;
    strew.bucket("bucket").await;
    let expired_form = forms::signed(ALICE, json!([{ "key": "key" }]), -60);
    let get = Raw::new(&strew, "GET /bucket/key");
    let mut requests = Vec::new();
    for region in ["us-east-1", "US"] {
        let late = get.clone().by(Signer::new(ALICE, region, -3600));
        let trespass = get.clone().by(Signer::new(BOB, region, 0));
        requests.extend([late.clone().presign(60), late.sign(), trespass.sign()]);
    }
    let unrouted = Raw::new(&strew, "POST /bucket/key?unknown").sign();
    for _ in 0..2 * BURST {
        for request in &requests {
            assert_eq!(request.send("").await.status, 403);
        }
        let form = forms::post(&strew, &expired_form, &[("key", "key")], b"").await;
        assert_eq!(form.status, 403);
        assert_ne!(unrouted.send("").await.status, 429);
    }
    login(&strew, ALICE).send("").await.ok();
}
