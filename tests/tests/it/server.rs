//! Connections and signals: stalled clients, the limit, draining, reloading and TLS.

use std::time::Duration;

use aws_sdk_s3::presigning::PresigningConfig;
use serde_json::json;
use strew_tests::{Authority, Bucket, Key, MIB, Refusal, Strew, eventually, http_client, random};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};

const HEALTH: &str = "GET /_strew/health HTTP/1.1\r\nhost: strew\r\n\r\n";

fn head(method: &str, url: &str, length: usize) -> String {
    let (host, path) = url.trim_start_matches("http://").split_once('/').unwrap();
    format!("{method} /{path} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {length}\r\n\r\n")
}

pub fn an_hour() -> PresigningConfig {
    PresigningConfig::expires_in(Duration::from_hours(1)).unwrap()
}

/// The head of a signed PUT, for a test that sends the body at its own pace.
pub async fn put_head(bucket: &Bucket, key: &str, length: usize) -> String {
    head(
        "PUT",
        bucket
            .s3
            .put_object()
            .bucket(&bucket.name)
            .key(key)
            .presigned(an_hour())
            .await
            .unwrap()
            .uri(),
        length,
    )
}

/// Sends the whole body before it looks for an answer, as many clients do.
pub async fn put_blindly(strew: &Strew, bucket: &Bucket, key: &str, body: &[u8]) -> String {
    let mut stream = open(strew, &put_head(bucket, key, body.len()).await).await;
    stream
        .write_all(body)
        .await
        .expect("the connection is not reset");
    answer(&mut stream).await
}

/// The head of the next response.
pub async fn answer(stream: &mut TcpStream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(
            timeout(Duration::from_mins(2), stream.read_u8())
                .await
                .unwrap()
                .unwrap()
                .into(),
        );
    }
    head
}

async fn open(strew: &Strew, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(strew.address()).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

/// What comes until the gateway closes the connection.
async fn rest(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _reset = timeout(Duration::from_mins(2), stream.read_to_end(&mut bytes))
        .await
        .expect("the gateway closes it");
    bytes
}

#[tokio::test]
async fn stalled_clients_are_cut_off_and_slow_ones_are_not() {
    let strew = Strew::builder()
        .set("server.stall_timeout", "3s")
        .env("RUST_LOG", "debug")
        .start()
        .await;
    let bucket = strew.bucket("slow").await;
    let data = random(1, 16 * MIB);
    bucket.put("large", &data).await;
    let get = head(
        "GET",
        bucket
            .s3
            .get_object()
            .bucket("slow")
            .key("large")
            .presigned(an_hour())
            .await
            .unwrap()
            .uri(),
        0,
    );

    let silent = open(&strew, "").await;
    let half_a_head = open(&strew, "GET / HTTP/1.1\r\nhost:").await;
    let silent_http2 = open(&strew, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await;
    let mut half_a_body = open(&strew, &(put_head(&bucket, "large", 100).await + "half")).await;
    let not_reading = open(&strew, &get).await;
    let mut slow_writer = open(&strew, &put_head(&bucket, "drip", 16).await).await;
    let mut slow_reader = open(&strew, &get).await;
    answer(&mut slow_reader).await;
    let mut piece = vec![0; MIB];
    for expected in data.chunks(MIB) {
        sleep(Duration::from_millis(250)).await;
        slow_writer.write_all(b".").await.unwrap();
        slow_reader.read_exact(&mut piece).await.unwrap();
        assert!(piece == expected);
    }
    assert!(answer(&mut slow_writer).await.starts_with("HTTP/1.1 200"));

    assert!(answer(&mut half_a_body).await.starts_with("HTTP/1.1 40"));
    let address = not_reading.local_addr().unwrap();
    eventually("the reader is cut off", async || {
        strew.log().contains(&format!("\"{address}\""))
    })
    .await;
    assert!(rest(not_reading).await.len() < data.len());
    for stream in [silent, half_a_head, silent_http2] {
        rest(stream).await;
    }
    bucket.expect("large", &data).await;
}

#[tokio::test]
async fn connections_past_the_limit_are_told_to_slow_down() {
    let strew = Strew::builder()
        .set("server.max_connections", 2)
        .start()
        .await;
    let mut held = Vec::new();
    for expected in ["200", "200", "503"] {
        let mut stream = open(&strew, HEALTH).await;
        assert!(
            answer(&mut stream)
                .await
                .starts_with(&format!("HTTP/1.1 {expected}"))
        );
        held.push(stream);
    }
    assert_eq!(
        Refusal::from(strew.s3().list_buckets().send().await.unwrap_err()).code,
        "SlowDown"
    );
    drop(held);
    eventually("there is room again", async || {
        strew.s3().list_buckets().send().await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn sigterm_lets_requests_finish() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("drain").await;
    let mut idle = open(&strew, HEALTH).await;
    answer(&mut idle).await;
    let head = put_head(&bucket, "late", 4)
        .await
        .replace("\r\n\r\n", "\r\nexpect: 100-continue\r\n\r\n");
    let mut upload = open(&strew, &head).await;
    assert!(answer(&mut upload).await.starts_with("HTTP/1.1 100"));

    strew.process().signal("TERM");
    rest(idle).await;
    assert!(TcpStream::connect(strew.address()).await.is_err());
    upload.write_all(b"done").await.unwrap();
    assert!(answer(&mut upload).await.starts_with("HTTP/1.1 200"));
    assert!(strew.wait().await.success());
    strew.serve().await;
    bucket.expect("late", b"done").await;
}

#[tokio::test]
async fn sighup_replaces_keys_and_certificate_or_nothing() {
    let mut strew = Strew::builder().tls().start().await;
    let bucket = strew.bucket("secure").await;
    let data = random(2, 3 * MIB);
    bucket.put("object", &data).await;
    let health = format!("{}/_strew/health", strew.endpoint());
    assert_eq!(
        strew.http().get(&health).send().await.unwrap().version(),
        reqwest::Version::HTTP_2
    );

    let key = Key {
        id: "new-key",
        secret: "new-secret",
        user: "alice",
    };
    strew.configure(|setup| {
        setup.set(
            "access_keys.0",
            json!({ "id": key.id, "secret": key.secret, "user": key.user }),
        )
    });
    std::fs::write(strew.path("key.pem"), "half-written").unwrap();
    assert!(!strew.reload().await);
    bucket.via(strew.s3()).expect("object", &data).await;

    let authority = Authority::generate();
    authority.issue(&strew.path(""));
    strew.configure(|setup| setup.set("memory", "256MiB"));
    assert!(strew.reload().await);
    assert!(strew.log().contains("changes to memory take a restart"));
    assert_eq!(
        bucket.try_get("object").await.unwrap_err().status,
        403,
        "its open connection goes on, without its key"
    );
    assert!(strew.http().get(&health).send().await.is_err());
    assert!(
        http_client(Some(&authority.pem()))
            .build()
            .unwrap()
            .get(&health)
            .send()
            .await
            .is_ok()
    );
    bucket
        .via(key.client(&strew.endpoint(), Some(&authority.pem())))
        .expect("object", &data)
        .await;
}
