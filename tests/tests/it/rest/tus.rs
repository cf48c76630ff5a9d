use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use md5::{Digest, Md5};
use reqwest::{Method, RequestBuilder};
use serde_json::json;
use strew_tests::{ALICE, BOB, KIB, MIB, Process, Strew, eventually, random};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Api, Expect, client, header};

impl Api {
    fn tus(&self, method: Method, route: &str) -> RequestBuilder {
        self.request(method, route).header("tus-resumable", "1.0.0")
    }

    fn begin(&self, key: &str, length: usize) -> RequestBuilder {
        let metadata = format!("bucket dHVz,key {},flag", BASE64_STANDARD.encode(key));
        self.tus(Method::POST, "/uploads")
            .header("upload-length", length)
            .header("upload-metadata", metadata)
    }

    async fn begun(&self, key: &str, length: usize) -> String {
        header(&self.begin(key, length).gives(201).await, "location").into()
    }

    fn append(&self, upload: &str, offset: usize, body: impl Into<Bytes>) -> RequestBuilder {
        let patch = self
            .tus(Method::PATCH, upload)
            .header("content-type", "application/offset+octet-stream");
        patch.header("upload-offset", offset).body(body.into())
    }

    async fn offset(&self, upload: &str) -> usize {
        header(
            &self.tus(Method::HEAD, upload).gives(200).await,
            "upload-offset",
        )
        .parse()
        .unwrap()
    }
}

#[tokio::test]
async fn tuspy_finishes_across_a_crash_and_dedups_like_a_put() {
    let mut strew = Strew::start().await;
    let bucket = strew.bucket("tus").await;
    let api = Api::new(&strew).await;
    let body = random(1, 2 * MIB);
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/rest/upload_with_tuspy.py");
    let command = client("python3", &strew, &strew.endpoint(), &[script, &api.token]);
    std::fs::write(strew.path("client/film"), &body).unwrap();
    let mut tuspy = Process::spawn(command, &strew.path("tuspy.log"));
    eventually("half is uploaded", async || {
        assert_eq!(
            tuspy.exited(),
            None,
            "tuspy failed; scripts/test installs it"
        );
        strew.path("client/half").exists()
    })
    .await;
    api.get("/buckets/tus/objects/film")
        .refused(404, "no_such_key")
        .await;
    strew.kill();
    std::fs::remove_file(strew.path("client/half")).unwrap();
    strew.serve().await;
    assert!(tuspy.wait().await.success());

    let bucket = bucket.via(strew.s3());
    bucket.expect("film", &body).await;
    let head = bucket
        .s3
        .head_object()
        .bucket("tus")
        .key("film")
        .send()
        .await
        .unwrap();
    assert_eq!(head.content_type(), Some("video/mp4"));
    assert_eq!(
        head.e_tag().unwrap().trim_matches('"'),
        hex::encode(Md5::digest(&body))
    );
    bucket.put("plain", &body).await;
    assert_eq!(
        api.chunks("tus", "film").await,
        api.chunks("tus", "plain").await
    );
}

#[tokio::test]
async fn what_arrived_before_a_connection_died_is_kept() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("tus").await;
    let api = Api::new(&strew).await;
    let body = random(2, 900 * KIB);
    let upload = api.begun("file", body.len()).await;
    let send_a_third = async |offset: usize| {
        let mut socket = tokio::net::TcpStream::connect(strew.address())
            .await
            .unwrap();
        let head = format!(
            "PATCH {upload} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {}\r\ntus-resumable: \
             1.0.0\r\ncontent-type: application/offset+octet-stream\r\nupload-offset: \
             {offset}\r\nexpect: 100-continue\r\ncontent-length: {}\r\n\r\n",
            api.token,
            body.len() - offset
        );
        socket.write_all(head.as_bytes()).await.unwrap();
        socket
            .read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()])
            .await
            .unwrap();
        socket
            .write_all(&body[offset..offset + 300 * KIB])
            .await
            .unwrap();
        socket
    };
    let mut closed = send_a_third(0).await;
    closed.shutdown().await.unwrap();
    let _ = closed.read_to_end(&mut Vec::new()).await;
    assert_eq!(api.offset(&upload).await, 300 * KIB);

    // A phone that loses its network closes nothing.
    let _silent = send_a_third(300 * KIB).await;
    let offset = api.offset(&upload).await;
    assert!(offset > 300 * KIB);
    api.append(&upload, offset, body.slice(offset..))
        .gives(204)
        .await;
    bucket.expect("file", &body).await;
}

#[tokio::test]
async fn the_protocol_is_kept() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("tus").await;
    let api = Api::new(&strew).await;
    let options = strew
        .http()
        .request(
            Method::OPTIONS,
            format!("{}/_strew/v1/uploads", strew.endpoint()),
        )
        .gives(200)
        .await;
    assert_eq!(
        ["tus-version", "tus-extension"].map(|name| header(&options, name)),
        ["1.0.0", "creation,termination,expiration"]
    );
    api.request(Method::POST, "/uploads")
        .header("tus-resumable", "0.2.2")
        .refused(412, "tus_version")
        .await;
    api.begin("huge", 6 << 40).refused(413, "too_large").await;
    api.begin("", 1).refused(400, "invalid_request").await;
    for metadata in [
        "",
        "bucket dHVz",
        "bucket dHVz,key !",
        "bucket dHVz,key /w==",
        "bucket dHVz,key YQ==,filetype YQpi",
    ] {
        let create = api
            .tus(Method::POST, "/uploads")
            .header("upload-length", 1)
            .header("upload-metadata", metadata);
        create.refused(400, "invalid_request").await;
    }
    api.begun("empty", 0).await;
    bucket.expect("empty", b"").await;

    let upload = api.begun("file", 6).await;
    let first = api.append(&upload, 0, "abc").gives(204).await;
    assert_eq!(
        ["upload-offset", "tus-resumable"].map(|name| header(&first, name)),
        ["3", "1.0.0"]
    );
    assert!(header(&first, "upload-expires").ends_with(" GMT"));
    api.append(&upload, 0, "abc")
        .refused(409, "offset_mismatch")
        .await;
    api.append(&upload, 3, "defg")
        .refused(413, "too_large")
        .await;
    api.tus(Method::PATCH, &upload)
        .header("upload-offset", 3)
        .body("def")
        .refused(415, "unsupported_media_type")
        .await;
    for (key, scope) in [
        (BOB, json!({})),
        (ALICE, json!({ "read_only": true })),
        (ALICE, json!({ "prefix": "other" })),
    ] {
        let other = Api::scoped(&strew, key, scope).await;
        other.begin("file", 1).refused(403, "forbidden").await;
        other
            .append(&upload, 3, "xyz")
            .refused(403, "forbidden")
            .await;
        other
            .tus(Method::DELETE, &upload)
            .refused(403, "forbidden")
            .await;
    }

    let as_android = api
        .tus(Method::POST, &upload)
        .header("x-http-method-override", "PATCH")
        .header("upload-offset", 3);
    as_android
        .header("content-type", "application/offset+octet-stream")
        .body("def")
        .gives(204)
        .await;
    let finished = api.tus(Method::HEAD, &upload).gives(200).await;
    let names = [
        "upload-offset",
        "upload-length",
        "upload-metadata",
        "cache-control",
    ];
    assert_eq!(
        names.map(|name| header(&finished, name)),
        ["6", "6", "bucket dHVz,key ZmlsZQ==,flag", "no-store"]
    );

    for upload in [upload, api.begun("file", 9).await] {
        api.tus(Method::DELETE, &upload).gives(204).await;
        api.append(&upload, 0, "x")
            .refused(404, "no_such_upload")
            .await;
    }
    bucket.expect("file", b"abcdef").await;
}
