//! No address and no user can have every connection.

use strew_tests::{ALICE, Strew, eventually};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::{assert_bob_is_served, begin_put, connect_from, patient, paused_put};
use crate::{
    doors::{rest, token},
    s3::raw::{Raw, Reply},
};

async fn health(socket: &mut TcpStream) -> Reply {
    let request = b"GET /_strew/health HTTP/1.1\r\nhost: strew\r\n\r\n";
    socket.write_all(request).await.unwrap();
    Reply::read(socket).await
}

#[tokio::test]
async fn an_address_with_every_connection_has_to_share_them() {
    let strew = patient().set("server.max_connections", 8).start().await;
    let put = Raw::new(&strew, "PUT /busy").sign();
    put.header("connection", "close").send("").await.ok();
    let mut upload = paused_put(&strew, "/busy/key", 4, b"la").await;
    let mut idle = Vec::new();
    for _ in 0..7 {
        let mut socket = connect_from(1, &strew).await;
        health(&mut socket).await.ok();
        idle.push(socket);
    }
    let mut one_more = connect_from(1, &strew).await;
    health(&mut one_more).await.refused(503, "SlowDown");

    // The newcomer gets half, and no more.
    let mut others = Vec::new();
    for expected in [200, 200, 200, 200, 503] {
        let mut socket = connect_from(2, &strew).await;
        assert_eq!(health(&mut socket).await.status, expected);
        others.push(socket);
    }
    // The oldest connection was not idle, so it has stayed.
    upload.write_all(b"te").await.unwrap();
    Reply::read(&mut upload).await.ok();
}

#[tokio::test]
async fn a_user_leaves_connections_to_another_at_the_same_address() {
    let strew = patient().set("server.max_connections", 96).start().await;
    let token = token(&strew, ALICE).await;
    Raw::new(&strew, "PUT /busy").sign().send("").await.ok();
    let mut uploads = Vec::new();
    let refusal = loop {
        let (socket, reply) = begin_put(&strew, "/busy/key", 4).await;
        if reply.status != 100 {
            break reply;
        }
        uploads.push(socket);
    };
    assert_eq!(uploads.len(), 90);
    refusal.refused(503, "SlowDown");
    assert!(refusal.element("Message").contains("this user"));
    assert_eq!(refusal.header("retry-after"), Some("1"));
    let refusal = rest(&strew, "GET /buckets", &token).send("").await;
    assert!(refusal.status == 503 && refusal.body.contains("this user"));
    assert_eq!(refusal.header("connection"), Some("close"));
    // The client of a refused upload may keep its connection open.
    for _ in 0..12 {
        uploads.push(begin_put(&strew, "/busy/key", 4).await.0);
    }
    assert_bob_is_served(&strew).await;

    drop(uploads);
    eventually("the user is served again", async || {
        rest(&strew, "GET /buckets", &token).send("").await.status == 200
    })
    .await;
}

/// A request that never gets as far as naming a user: a form whose fields do not come.
async fn endless_form(strew: &Strew, address: &str) -> (TcpStream, Reply) {
    let form = Raw::new(strew, "POST /bucket")
        .header("x-forwarded-for", address)
        .header("content-type", "multipart/form-data; boundary=b")
        .header("content-length", 1000)
        .header("expect", "100-continue");
    let mut socket = form.open().await;
    let reply = Reply::read(&mut socket).await;
    (socket, reply)
}

#[tokio::test]
async fn behind_a_proxy_each_forwarded_address_has_its_own_share() {
    let setup = patient().set("server.trusted_proxies", vec!["127.0.0.1"]);
    let strew = setup.set("server.max_connections", 64).start().await;
    let mut forms = Vec::new();
    for _ in 0..62 {
        let (socket, reply) = endless_form(&strew, "192.0.2.1").await;
        assert_eq!(reply.status, 100);
        forms.push(socket);
    }
    let (_, refusal) = endless_form(&strew, "192.0.2.1").await;
    assert!(refusal.element("Message").contains("this address"));
    assert_eq!(endless_form(&strew, "192.0.2.2").await.1.status, 100);
}

#[tokio::test]
async fn a_budget_that_allows_fewer_connections_says_so() {
    let strew = Strew::builder().set("memory", "32MiB").start().await;
    let is_logged = async || strew.log().contains("server.max_connections asks for 1024");
    eventually("the limit is logged", is_logged).await;
}
