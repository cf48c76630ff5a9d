//! Requests of real clients that have broken other servers.

use std::time::Duration;

use aws_sdk_s3::types::ChecksumAlgorithm;
use strew_tests::{ALICE, KIB, Key, MIB, Strew, http_client, random};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::raw::*;

#[tokio::test]
async fn aws_chunked_bodies_are_decoded() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("bucket").await;

    // Inside HTTP's own chunks, after 100 Continue, with a CRC64NVME trailer: this is the CRC's
    // published check value.
    let crc = base64(0xae8b_1486_0a79_9888_u64.to_be_bytes());
    let put = Raw::new(&strew, "PUT /bucket/both").chunked(
        UNSIGNED_TRAILER,
        9,
        Some("x-amz-checksum-crc64nvme"),
    );
    let mut socket = put
        .header("transfer-encoding", "chunked")
        .header("expect", "100-continue")
        .open()
        .await;
    assert_eq!(Reply::read(&mut socket).await.status, 100);
    let body = format!("4\r\n1234\r\n5\r\n56789\r\n0\r\nx-amz-checksum-crc64nvme:{crc}\r\n\r\n");
    for piece in body.as_bytes().chunks(5).chain([&[][..]]) {
        socket
            .write_all(&[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat())
            .await
            .unwrap();
    }
    assert_eq!(
        Reply::read(&mut socket)
            .await
            .ok()
            .header("x-amz-checksum-crc64nvme"),
        Some(&*crc)
    );
    let stored = ask(&strew, "GET /bucket/both", &[], "").await;
    assert_eq!(
        (&*stored.body, stored.header("content-encoding")),
        ("123456789", None)
    );

    // One chunk for a whole object, as the SDK for Go sends it.
    let data = random(1, 17 * MIB);
    let field = format!(
        "\r\n0\r\nx-amz-checksum-sha256:{}\r\n\r\n",
        base64(sha256(&data))
    );
    let put = Raw::new(&strew, "PUT /bucket/one").chunked(
        UNSIGNED_TRAILER,
        data.len(),
        Some("x-amz-checksum-sha256"),
    );
    put.send(
        [
            format!("{:x}\r\n", data.len()).as_bytes(),
            &data,
            field.as_bytes(),
        ]
        .concat(),
    )
    .await
    .ok();
    bucket.expect("one", &data).await;

    let unknown =
        Raw::new(&strew, "PUT /bucket/unknown").chunked("STREAMING-SOMETHING-NEW", 1, None);
    assert_eq!(unknown.send("1\r\na\r\n0\r\n\r\n").await.status / 100, 4);
    assert_eq!(bucket.keys().await, ["both", "one"]);
}

#[tokio::test]
async fn signed_chunks_and_a_signed_trailer_may_be_split_anywhere() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("bucket").await;
    for (size, chunk, step) in [(20, 8, 1), (20, 8, 7), (1500 * KIB, 128 * KIB, 50_001)] {
        let data = random(step as u64, size);
        let upload = begin(&strew, "/bucket/parts", &[]).await;
        let mut etag = String::new();
        for line in [
            "PUT /bucket/whole".into(),
            format!("PUT /bucket/parts?partNumber=1&uploadId={upload}"),
        ] {
            let mut put = Raw::new(&strew, &line).chunked(
                SIGNED_TRAILER,
                size,
                Some("x-amz-checksum-sha256"),
            );
            let mut body: Vec<_> = data
                .chunks(chunk)
                .chain([&[][..]])
                .flat_map(|data| put.signer.chunk(data))
                .collect();
            body.extend(
                put.signer
                    .trailer(&format!("x-amz-checksum-sha256:{}", base64(sha256(&data)))),
            );
            // HTTP's chunks keep the pieces apart, which the kernel might not.
            let mut socket = put.header("transfer-encoding", "chunked").open().await;
            for piece in body.chunks(step).chain([&[][..]]) {
                socket
                    .write_all(
                        &[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat(),
                    )
                    .await
                    .unwrap();
            }
            etag = Reply::read(&mut socket).await.ok().headers["etag"].clone();
        }
        ask(
            &strew,
            &format!("POST /bucket/parts?uploadId={upload}"),
            &[],
            completion(&[&etag]),
        )
        .await
        .ok();
        bucket.expect("whole", &data).await;
        bucket.expect("parts", &data).await;
    }
}

#[tokio::test]
async fn signatures_are_verified_as_the_client_made_them() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("bucket").await;
    for region in ["us-east-1", "auto", "US"] {
        let request = |line| Raw::new(&strew, line).by(Signer::new(ALICE, region, 0));
        let put = request("PUT /bucket/a%20%2B%C3%A4")
            .header("user-agent", "some agent/1.0")
            .header("content-length", 0);
        put.clone()
            .sign()
            .header("content-type", "text/plain")
            .send("")
            .await
            .ok();
        put.sign()
            .header("user-agent", "another")
            .send("")
            .await
            .refused(403, "SignatureDoesNotMatch");
        let listing = request("GET /bucket?prefix=a%20%2B&list-type=2");
        assert_eq!(listing.clone().sign().send("").await.element("Key"), "a +ä");
        assert_eq!(listing.presign(60).send("").await.element("Key"), "a +ä");

        let mut chunked = request("PUT /bucket/chunked").chunked(SIGNED_CHUNKS, region.len(), None);
        let body = [
            chunked.signer.chunk(region.as_bytes()),
            chunked.signer.chunk(b""),
            b"\r\n".into(),
        ]
        .concat();
        chunked.send(body).await.ok();
        bucket.expect("chunked", region.as_bytes()).await;

        let wrong = request("GET /bucket")
            .by(Signer::new(
                Key {
                    secret: "wrong",
                    ..ALICE
                },
                region,
                0,
            ))
            .sign()
            .send("")
            .await;
        wrong.refused(403, "SignatureDoesNotMatch");
        assert!(wrong.body.contains("<Error>") && !wrong.element("Message").is_empty());
        assert_eq!(
            Some(wrong.element("RequestId")),
            wrong.header("x-amz-request-id")
        );
    }
    let bare = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    ask(&strew, "PUT /bucket?versioning", &[], bare).await.ok();
    assert_eq!(
        ask(&strew, "GET /bucket?versioning", &[], "")
            .await
            .element("Status"),
        "Enabled"
    );

    // The SDK for JavaScript moves headers into a presigned URL, with the checksum of a body that
    // it has not seen.
    Raw::new(
        &strew,
        "PUT /bucket/moved?x-amz-meta-a=b&x-amz-checksum-crc32=AAAAAA%3D%3D",
    )
    .presign(60)
    .send("data")
    .await
    .ok();
    assert_eq!(
        ask(&strew, "HEAD /bucket/moved", &[], "")
            .await
            .header("x-amz-meta-a"),
        Some("b")
    );
}

#[tokio::test]
async fn http2_is_verified_against_the_authority() {
    let strew = Strew::builder().tls().start().await;
    let bucket = strew.bucket("bucket").await;
    let data = random(1, 300 * KIB);
    let put = bucket
        .s3
        .put_object()
        .bucket("bucket")
        .key("key")
        .checksum_algorithm(ChecksumAlgorithm::Crc64Nvme);
    assert!(
        put.body(data.clone().into())
            .send()
            .await
            .unwrap()
            .checksum_crc64_nvme
            .is_some()
    );

    for region in ["us-east-1", "US"] {
        let mut signed = Raw::new(&strew, "GET /bucket/key")
            .by(Signer::new(ALICE, region, 0))
            .sign();
        signed.headers.remove("host");
        let get = strew
            .http()
            .get(format!("{}{}", strew.endpoint(), signed.target));
        let response = signed
            .headers
            .iter()
            .fold(get, |get, (name, value)| get.header(name, value))
            .send()
            .await
            .unwrap();
        assert_eq!(
            (response.version(), response.status().as_u16()),
            (reqwest::Version::HTTP_2, 200)
        );
        assert!(response.bytes().await.unwrap() == data);
    }
    let refused = strew
        .http()
        .put(format!("{}/bucket/key", strew.endpoint()))
        .body(vec![0; 16 * MIB])
        .send()
        .await
        .unwrap();
    assert!(
        refused
            .text()
            .await
            .unwrap()
            .contains("<Code>AccessDenied</Code>")
    );
}

#[tokio::test]
async fn a_large_get_is_whole_or_visibly_broken() {
    // So little memory that the gateway cannot have read the object by the time backends fail.
    let strew = Strew::builder().set("memory", "32MiB").start().await;
    let data = random(1, 48 * MIB);
    strew.bucket("bucket").await.put("key", &data).await;
    let get = Raw::new(&strew, "GET /bucket/key").presign(600);

    // A reader that is slow at the end, on a connection that the gateway is to close.
    let mut socket = get.clone().header("connection", "close").open().await;
    Reply::head(&mut socket).await.ok();
    let mut received = vec![0; 40 * MIB];
    socket.read_exact(&mut received[..MIB]).await.unwrap();
    strew.unplug(0);
    socket.read_exact(&mut received[MIB..]).await.unwrap();
    while (&mut socket)
        .take(256 << 10)
        .read_to_end(&mut received)
        .await
        .unwrap()
        > 0
    {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(
        received == data,
        "{} bytes differ from the object",
        received.len()
    );

    let url = format!("{}{}", strew.endpoint(), get.target);
    let clients = [http_client(None), http_client(None).http2_prior_knowledge()]
        .map(|client| client.build().unwrap());
    let responses =
        futures::future::try_join_all(clients.iter().map(|client| client.get(&url).send()))
            .await
            .unwrap();
    strew.unplug(1);
    for response in responses {
        assert_eq!(response.status(), 200);
        assert!(response.bytes().await.is_err(), "the body ended cleanly");
    }
    get.send("").await.refused(503, "ServiceUnavailable");
}
