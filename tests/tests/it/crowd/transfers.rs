//! Paused uploads and unread downloads: their memory, their room, and what they keep from gc.

use futures::future::join_all;
use strew_tests::{ALICE, KIB, MIB, Setup, Strew, eventually, http_client, random};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{assert_bob_is_served, patient, paused_put};
use crate::{
    doors::{rest, token},
    s3::raw::{Raw, Reply, base64},
};

#[tokio::test]
async fn paused_uploads_of_every_kind_starve_no_one_and_end_well() {
    for (chunk_size, count) in [("64KiB", 20), ("1MiB", 3)] {
        let setup = patient().set("memory", "64MiB");
        let strew = setup.set("chunk_size", chunk_size).start().await;
        let bucket = strew.bucket("paused").await;
        let token = token(&strew, ALICE).await;
        let data = random(1, 400 * KIB);
        let (start, end) = data.split_at(300 * KIB);
        let mut uploads = Vec::new();
        for number in 0..count {
            let path = format!("/paused/s3-{number}");
            uploads.push(paused_put(&strew, &path, data.len(), start).await);
            let line = format!("PUT /buckets/paused/objects/rest-{number}");
            let tus = begin_tus(&strew, &token, &format!("tus-{number}"), data.len()).await;
            for request in [rest(&strew, &line, &token), tus] {
                let mut socket = request.header("content-length", data.len()).open().await;
                socket.write_all(start).await.unwrap();
                uploads.push(socket);
            }
        }
        assert_bob_is_served(&strew).await;

        for mut socket in uploads {
            socket.write_all(end).await.unwrap();
            Reply::read(&mut socket).await.ok();
        }
        let keys = bucket.keys().await;
        assert_eq!(keys.len(), 3 * count);
        join_all(keys.iter().map(|key| bucket.expect(key, &data))).await;
    }
}

/// Creates a tus upload, and returns the PATCH that brings its bytes.
async fn begin_tus(strew: &Strew, token: &str, key: &str, length: usize) -> Raw {
    let tus = |line: &str| rest(strew, line, token).header("tus-resumable", "1.0.0");
    let metadata = format!("bucket {},key {}", base64("paused"), base64(key));
    let create = tus("POST /uploads").header("upload-length", length);
    let created = create.header("upload-metadata", metadata).send("").await;
    let location = created.ok().header("location").unwrap();
    tus(&location.replace("/_strew/v1", "PATCH "))
        .header("upload-offset", 0)
        .header("content-type", "application/offset+octet-stream")
}

#[tokio::test]
async fn unread_http2_downloads_starve_no_one_and_end_well() {
    let strew = patient().set("memory", "64MiB").start().await;
    let data = random(1, MIB);
    strew.bucket("unread").await.put("film", &data).await;
    let token = token(&strew, ALICE).await;
    let client = http_client(None)
        .http2_prior_knowledge()
        .http2_initial_stream_window_size(16 << 10)
        .build()
        .unwrap();
    let s3 = Raw::new(&strew, "GET /unread/film").presign(3600).target;
    let s3 = format!("{}{s3}", strew.endpoint());
    let rest = format!("{}/_strew/v1/buckets/unread/objects/film", strew.endpoint());
    let mut unread = Vec::new();
    for _ in 0..25 {
        for request in [client.get(&s3), client.get(&rest).bearer_auth(&token)] {
            unread.push(request.send().await.unwrap().error_for_status().unwrap());
        }
    }
    assert_bob_is_served(&strew).await;
    for response in unread {
        assert!(response.bytes().await.unwrap() == data);
    }
}

#[tokio::test]
async fn unread_downloads_are_cut_off_even_when_they_hold_next_to_nothing() {
    let setup = Strew::builder().set("server.stall_timeout", "4s");
    let strew = setup.set("memory", "32MiB").start().await;
    let bucket = strew.bucket("unread").await;
    bucket.put("film", &random(1, 16 * MIB)).await;
    let mut unread = Vec::new();
    for _ in 0..12 {
        unread.push(Raw::new(&strew, "GET /unread/film").sign().open().await);
    }
    // A request is logged when it ends.
    let is_get = |line: &&str| line.contains("/unread/film") && line.contains("GET");
    let have_ended = async || strew.log().lines().filter(is_get).count() == unread.len();
    eventually("all are cut off", have_ended).await;
}

#[tokio::test]
async fn declared_lengths_take_no_room() {
    let quota = |setup: Setup, index| setup.set(&format!("backends.{index}.quota"), "16MiB");
    let strew = (0..3).fold(patient(), quota).start().await;
    strew.bucket("greedy").await;
    let mut idle = Vec::new();
    for number in 0..8 {
        let path = format!("/greedy/{number}");
        idle.push(paused_put(&strew, &path, 20 * MIB, b"x").await);
    }
    assert_bob_is_served(&strew).await;
}

#[tokio::test]
async fn gc_frees_all_but_what_open_transfers_need() {
    let strew = patient().start().await;
    let bucket = strew.bucket("mixed").await;
    let film = random(1, 24 * MIB);
    bucket.put("film", &film).await;
    let get = Raw::new(&strew, "GET /mixed/film").sign();
    let mut download = get.open().await;
    Reply::head(&mut download).await.ok();
    let mut upload = paused_put(&strew, "/mixed/late", 4, b"la").await;
    bucket.put("other", &random(2, 8 * MIB)).await;
    bucket.delete("film").await;
    bucket.delete("other").await;

    strew.run(&["gc"]).await.ok();
    assert_eq!(strew.status().await["deduplicated_bytes"], film.len());
    let mut received = vec![0; film.len()];
    download.read_exact(&mut received).await.unwrap();
    assert!(received == film);
    upload.write_all(b"te").await.unwrap();
    Reply::read(&mut upload).await.ok();

    strew.run(&["gc"]).await.ok();
    assert_eq!(strew.status().await["deduplicated_bytes"], 4);
}
