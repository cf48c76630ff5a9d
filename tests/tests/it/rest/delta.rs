use serde_json::{Value, json};
use strew_tests::{ALICE, BOB, Bucket, KIB, MIB, Strew, random};

use super::{Api, Expect};

fn name(chunk: &Value) -> String {
    format!(
        "chunk {} {}\n",
        chunk["offset"],
        chunk["id"].as_str().unwrap()
    )
}

fn bytes<'a>(body: &'a [u8], chunk: &Value) -> &'a [u8] {
    &body[chunk["offset"].as_u64().unwrap() as usize..][..chunk["size"].as_u64().unwrap() as usize]
}

#[tokio::test]
async fn chunks_are_listed_fetched_and_named_in_any_order() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("delta").await;
    let api = Api::new(&strew).await;
    let body = random(1, 2 * MIB);
    bucket.put("old one", &body).await;
    let chunks = api.chunks("delta", "old one").await;
    assert!(
        chunks
            .iter()
            .flat_map(|chunk| bytes(&body, chunk))
            .eq(&body)
    );
    let page = api
        .get(&format!(
            "/buckets/delta/chunks/old one?limit=2&offset={}",
            chunks[1]["offset"]
        ))
        .value()
        .await;
    assert_eq!(
        (&page["chunks"], &page["next"]),
        (&json!(chunks[1..3]), &chunks[3]["offset"])
    );

    let picked = [chunks.len() - 1, 0, 1, 1, 9, 4].map(|index| &chunks[index]);
    let content: Vec<u8> = picked
        .iter()
        .flat_map(|chunk| bytes(&body, chunk))
        .copied()
        .collect();
    assert!(
        api.post("/buckets/delta/chunks/old one", json!({ "chunks": picked }))
            .bytes()
            .await
            == content
    );
    api.post(
        "/buckets/delta/chunks/old one",
        json!({ "chunks": vec![&chunks[0]; 4097] }),
    )
    .refused(413, "too_large")
    .await;

    let delta = format!(
        "strew-delta 1\ndata 2\n<<\nfrom delta old%20one\n{}data 2\n>>",
        picked.map(name).concat()
    );
    let new = api
        .put("/buckets/delta/delta/new", delta)
        .header("content-type", "text/x-new")
        .value()
        .await;
    bucket.delete("old one").await;
    strew.run(&["gc"]).await.ok();
    bucket
        .expect("new", &[b"<<", &content[..], b">>"].concat())
        .await;

    // With a dash, S3 clients do not compare an ETag with the MD5.
    let etag = new["etag"].as_str().unwrap();
    let head = bucket
        .s3
        .head_object()
        .bucket("delta")
        .key("new")
        .if_match(format!("\"{etag}\""))
        .send()
        .await
        .unwrap();
    assert_eq!(
        (&etag[32..], head.content_type()),
        ("-1", Some("text/x-new"))
    );
}

#[tokio::test]
async fn a_chunk_is_reached_only_through_a_readable_object() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("delta").await;
    let api = Api::new(&strew).await;
    let secret = random(2, 10 * KIB);
    tokio::join!(
        bucket.put("private/secret", &secret),
        bucket.put("open/file", b"open")
    );
    let real = api.chunks("delta", "private/secret").await.remove(0);
    let invented = json!({ "offset": 0, "id": "0".repeat(40) });

    let narrow = Api::scoped(&strew, ALICE, json!({ "prefix": "open/" })).await;
    let attempt = |from: &str, chunk| {
        narrow.put(
            "/buckets/delta/delta/open/loot",
            format!("strew-delta 1\n{from}{}", name(chunk)),
        )
    };
    let mut answers = Vec::new();
    for (chunk, key) in [(&real, "private/secret"), (&invented, "private/absent")] {
        let all = [
            attempt("from delta open/file\n", chunk)
                .refused(409, "no_such_chunk")
                .await,
            attempt(&format!("from delta {key}\n"), chunk)
                .refused(403, "forbidden")
                .await,
            attempt("", chunk).refused(400, "invalid_request").await,
            narrow
                .post(
                    "/buckets/delta/chunks/open/file",
                    json!({ "chunks": [chunk] }),
                )
                .refused(409, "no_such_chunk")
                .await,
        ];
        answers.push(
            json!(all)
                .to_string()
                .replace(chunk["id"].as_str().unwrap(), "ID"),
        );
    }
    assert_eq!(
        answers[0], answers[1],
        "a chunk that exists is refused differently from one that does not"
    );

    let bob = Api::scoped(&strew, BOB, json!({})).await;
    Bucket::create(strew.s3_as(BOB), "bobs")
        .await
        .put("same", &secret)
        .await;
    assert_ne!(bob.chunks("bobs", "same").await[0]["id"], real["id"]);
    assert_ne!(
        bob.get("/chunking").value().await["seed"],
        api.get("/chunking").value().await["seed"]
    );
    let theft = format!("strew-delta 1\nfrom delta private/secret\n{}", name(&real));
    bob.put("/buckets/bobs/delta/loot", theft)
        .refused(403, "forbidden")
        .await;

    for malformed in [
        "",
        "plain bytes\n",
        "strew-delta 1\ndata 5\nfour",
        "strew-delta 1\nchunk 0\n",
    ] {
        api.put("/buckets/delta/delta/open/file", malformed)
            .refused(400, "invalid_request")
            .await;
    }
    assert_eq!(bucket.keys().await, ["open/file", "private/secret"]);
    bucket.expect("open/file", b"open").await;
}
