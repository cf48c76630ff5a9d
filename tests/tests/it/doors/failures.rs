//! A client learns what happened and what to do. The cause goes to the log and to admins.

use strew_tests::{ADMIN, ALICE, MIB, Mock, Strew, eventually, random, reply};

use super::{field, request_id, rest, token};
use crate::s3::raw::{Raw, Reply, ask};

/// Asserts that the `message` of a reply names nothing of the pool, and that an admin and the log
/// have the cause, which holds `clue`.
async fn check(strew: &Strew, admin: &str, reply: &Reply, message: &str, clue: &str) {
    let names_something = message.contains(|c: char| c.is_ascii_digit() || "/`".contains(c));
    assert!(
        !names_something && message.contains("request id"),
        "{reply:?}"
    );

    let id = request_id(reply);
    let lookup = rest(strew, &format!("GET /admin/failures/{id}"), admin);
    let cause = field(lookup.send("").await.ok(), "detail");
    assert!(cause.contains(clue), "{cause}");
    eventually("the cause is logged", async || {
        let log = strew.log();
        log.lines()
            .any(|line| line.contains(id) && line.contains(clue))
    })
    .await;
}

#[tokio::test]
async fn only_an_admin_learns_which_backends_are_down() {
    let (setup, mocks) = Mock::pool().await;
    let strew = setup.start().await;
    strew
        .bucket("bucket")
        .await
        .put("key", &random(1, MIB))
        .await;
    let alice = token(&strew, ALICE).await;
    let admin = token(&strew, ADMIN).await;
    for mock in &mocks[..2] {
        mock.answer_with(|_| reply(403, ""));
    }

    for line in ["GET /bucket/key", "PUT /bucket/new"] {
        let reply = ask(&strew, line, &[], "").await;
        reply.refused(503, "ServiceUnavailable");
        check(&strew, &admin, &reply, reply.element("Message"), "b0").await;
    }
    let batch = "<Delete><Object><Key>key</Key></Object></Delete>";
    let reply = ask(&strew, "POST /bucket?delete", &[], batch).await;
    reply.refused(200, "ServiceUnavailable");
    check(&strew, &admin, &reply, reply.element("Message"), "b0").await;

    let put = rest(&strew, "PUT /buckets/bucket/objects/new", &alice);
    let reply = put.send("").await;
    check(&strew, &admin, &reply, &field(&reply, "detail"), "b0").await;
    assert_eq!(field(&reply, "request_id"), request_id(&reply));

    let lookup = format!("GET /admin/failures/{}", request_id(&reply));
    assert_eq!(rest(&strew, &lookup, &alice).send("").await.status, 403);
    let unknown = rest(&strew, "GET /admin/failures/0123", &admin);
    assert_eq!(unknown.send("").await.status, 404);

    let confirm = rest(&strew, "PUT /admin/key-copy", &admin).send("").await;
    assert!(field(&confirm, "detail").contains("b0"), "{confirm:?}");
}

#[tokio::test]
async fn only_an_admin_learns_the_sizes_of_a_full_pool() {
    let setup = (0..3).fold(Strew::builder(), |setup, index| {
        setup.set(&format!("backends.{index}.quota"), "8MiB")
    });
    let strew = setup.start().await;
    strew.bucket("bucket").await;
    let alice = token(&strew, ALICE).await;
    let admin = token(&strew, ADMIN).await;
    let body = random(1, 32 * MIB);

    let reply = Raw::new(&strew, "PUT /bucket/key").sign().send(&body).await;
    reply.refused(507, "InsufficientStorage");
    check(&strew, &admin, &reply, reply.element("Message"), "space: ").await;

    let put = rest(&strew, "PUT /buckets/bucket/objects/key", &alice);
    let reply = put.send(&body).await;
    assert_eq!(field(&reply, "code"), "full");
    check(&strew, &admin, &reply, &field(&reply, "detail"), "space: ").await;
}
