//! What the gateway keeps whole: heads, XML bodies, forms' fields and replies.

use futures::future::join_all;
use strew_tests::{BOB, Bucket, KIB, MIB, Strew, eventually, http_client};
use tokio::io::AsyncWriteExt;

use super::{assert_bob_is_served, patient};
use crate::s3::raw::{Raw, Reply, ask, begin};

const FORM: &str = "multipart/form-data; boundary=b";

#[tokio::test]
async fn a_head_has_at_most_64_kib() {
    let strew = Strew::start().await;
    for (length, status) in [(60 * KIB, 200), (65 * KIB, 431), (200 * KIB, 431)] {
        let request = Raw::new(&strew, "GET /_strew/health").header("long", "a".repeat(length));
        let reply = Reply::head(&mut request.open().await).await;
        assert_eq!(reply.status, status, "{length}");
    }
}

#[tokio::test]
async fn a_post_that_only_looks_like_a_form_is_authorised_before_it_is_read() {
    let strew = patient().start().await;
    let bucket = strew.bucket("bucket").await;
    for target in ["?delete", "/key?uploads", "/key?uploadId=1", "?other"] {
        // Without a boundary, it is no form for any operation.
        let kind = if target == "?other" {
            "Multipart/Form-Data"
        } else {
            FORM
        };
        let post = Raw::new(&strew, &format!("POST /bucket{target}"))
            .header("content-type", kind)
            .header("content-length", 200 * MIB)
            .header("expect", "100-continue");
        let reply = Reply::read(&mut post.open().await).await;
        assert!([403, 501].contains(&reply.status), "{target}: {reply:?}");
    }

    // The type may be that of the object.
    let upload = begin(&strew, "/bucket/mail", &[("content-type", FORM)]).await;
    let target = format!("/bucket/mail?uploadId={upload}");
    let part = ask(&strew, &format!("PUT {target}&partNumber=1"), &[], "a").await;
    let parts = crate::s3::raw::completion(&[part.header("etag").unwrap()]);
    ask(&strew, &format!("POST {target}"), &[], parts)
        .await
        .ok();
    let head = bucket.s3.head_object().bucket("bucket").key("mail").send();
    assert_eq!(head.await.unwrap().content_type(), Some(FORM));
}

fn delete(strew: &Strew, length: usize) -> Raw {
    let post = Raw::new(strew, "POST /bucket?delete").sign();
    post.header("content-length", length)
}

#[tokio::test]
async fn xml_bodies_are_bounded_in_length_in_elements_and_in_all() {
    let strew = patient().set("memory", "64MiB").start().await;
    strew.bucket("bucket").await;
    let mut too_long = delete(&strew, 3 * MIB).open().await;
    let refusal = Reply::read(&mut too_long).await;
    refusal.refused(400, "MaxMessageLengthExceeded");

    let target = format!(
        "POST /bucket/key?uploadId={}",
        begin(&strew, "/bucket/key", &[]).await
    );
    let complete =
        |parts: String| format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    let refusal = ask(&strew, &target, &[], complete("<Part/>".repeat(200_000))).await;
    refusal.refused(400, "MalformedXML");
    // The longest real document gets as far as its missing parts.
    let etag = "e".repeat(32);
    let checksum = "c".repeat(43);
    let part = |number| {
        format!(
            "<Part><ChecksumSHA256>{checksum}=</ChecksumSHA256><ETag>&quot;{etag}&quot;</ETag>\
             <PartNumber>{number}</PartNumber></Part>"
        )
    };
    let refusal = ask(
        &strew,
        &target,
        &[],
        complete((1..=10_000).map(part).collect()),
    )
    .await;
    refusal.refused(400, "InvalidPart");

    // Of many bodies that stall just before their ends, most are refused.
    let stall = async |_| {
        let mut socket = delete(&strew, MIB).open().await;
        socket.write_all(&vec![b' '; MIB - 1]).await.unwrap();
        socket
    };
    let mut stalled = join_all((0..12).map(stall)).await;
    let replies = stalled.iter_mut().map(|it| Box::pin(Reply::read(it)));
    let (first, ..) = futures::future::select_all(replies).await;
    first.refused(503, "SlowDown");
    assert_bob_is_served(&strew).await;
    let bobs = Bucket::create(strew.s3_as(BOB), "second").await;
    assert!(bobs.keys().await.is_empty());
}

#[tokio::test]
async fn unsigned_forms_buffer_only_their_share() {
    let strew = patient().set("memory", "64MiB").start().await;
    let stall = async |_| {
        let form = Raw::new(&strew, "POST /bucket").header("content-type", FORM);
        let mut socket = form.header("content-length", MIB).open().await;
        socket.write_all(&[b'-'; 60 * KIB]).await.unwrap();
        socket
    };
    let mut stalled = join_all((0..60).map(stall)).await;
    let replies = stalled.iter_mut().map(|it| Box::pin(Reply::read(it)));
    let (first, ..) = futures::future::select_all(replies).await;
    first.refused(503, "SlowDown");
    assert_bob_is_served(&strew).await;
}

#[tokio::test]
async fn unread_listings_keep_only_their_users_share() {
    let strew = patient().set("memory", "64MiB").start().await;
    let bucket = strew.bucket("bucket").await;
    let keys: Vec<_> = (0..200).map(|number| format!("{number:01000}")).collect();
    for some in keys.chunks(50) {
        join_all(some.iter().map(|key| bucket.put(key, b""))).await;
    }
    let client = http_client(None)
        .http2_prior_knowledge()
        .http2_initial_stream_window_size(1024)
        .build()
        .unwrap();
    let target = Raw::new(&strew, "GET /bucket").presign(3600).target;
    let list = async || client.get(strew.endpoint() + &target).send().await.unwrap();
    let mut unread = Vec::new();
    while let response = list().await
        && response.status() != 503
    {
        unread.push(response.error_for_status().unwrap());
        assert!(unread.len() < 30, "each holds over 200 KB");
    }
    let bobs = Bucket::create(strew.s3_as(BOB), "bobs").await;
    assert!(bobs.keys().await.is_empty());

    drop(unread);
    eventually("the memory is back", async || list().await.status() == 200).await;
}
