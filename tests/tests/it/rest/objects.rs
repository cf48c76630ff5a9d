use md5::{Digest, Md5};
use reqwest::Method;
use serde_json::{Value, json};
use strew_tests::{KIB, Strew, random};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Api, Expect, header};

fn column(page: &Value, list: &str, field: &str) -> Vec<String> {
    page[list]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry[field].as_str().unwrap().into())
        .collect()
}

#[tokio::test]
async fn each_door_reads_what_the_other_wrote() {
    let strew = Strew::start().await;
    let api = Api::new(&strew).await;
    let s3 = strew.s3();
    let body = random(1, 300 * KIB);
    let etag = format!("\"{}\"", hex::encode(Md5::digest(&body)));
    api.put("/buckets/both", "").gives(201).await;
    api.put("/buckets/both", "")
        .refused(409, "bucket_exists")
        .await;

    let put = api
        .put(
            "/buckets/both/objects/a%2F..%2Fb/%C3%A9%20+%25",
            body.clone(),
        )
        .header("content-type", "image/x-raw");
    let put = put
        .header("x-amz-meta-Camera", "old")
        .header("cache-control", "max-age=5")
        .gives(200)
        .await;
    assert_eq!(header(&put, "etag"), etag);
    let got = s3
        .get_object()
        .bucket("both")
        .key("a/../b/é +%")
        .send()
        .await
        .unwrap();
    assert_eq!(
        (got.e_tag(), got.content_type(), got.cache_control()),
        (Some(&*etag), Some("image/x-raw"), Some("max-age=5"))
    );
    assert_eq!(got.metadata().unwrap()["camera"], "old");
    assert!(got.body.collect().await.unwrap().into_bytes() == body);

    let put = s3
        .put_object()
        .bucket("both")
        .key("s3")
        .content_type("text/csv")
        .metadata("from", "s3");
    put.body(body.clone().into()).send().await.unwrap();
    api.put("/buckets/both/objects/copy?copy_from=both/s3", "")
        .gives(200)
        .await;
    for (method, key) in [
        (Method::GET, "s3"),
        (Method::HEAD, "s3"),
        (Method::GET, "copy"),
    ] {
        let got = api
            .request(method.clone(), &format!("/buckets/both/objects/{key}"))
            .gives(200)
            .await;
        let headers = ["etag", "content-type", "x-amz-meta-from", "content-length"]
            .map(|name| header(&got, name));
        assert_eq!(headers, [&etag, "text/csv", "s3", "307200"]);
        assert!(method == Method::HEAD || got.bytes().await.unwrap() == body);
    }
    assert_eq!(
        api.put("/buckets/both/objects/guessed.png", "")
            .value()
            .await["content_type"],
        "image/png"
    );

    api.delete("/buckets/both")
        .refused(409, "bucket_not_empty")
        .await;
    for key in [
        "a%2F..%2Fb%2F%C3%A9%20%2B%25",
        "s3",
        "copy",
        "guessed.png",
        "absent",
    ] {
        api.delete(&format!("/buckets/both/objects/{key}"))
            .gives(204)
            .await;
    }
    api.delete("/buckets/both").gives(204).await;
    api.get("/buckets/both/objects")
        .refused(404, "no_such_bucket")
        .await;
}

#[tokio::test]
async fn ranges_and_conditions_follow_http() {
    let strew = Strew::start().await;
    strew
        .bucket("http")
        .await
        .put("digits", b"0123456789")
        .await;
    let api = Api::new(&strew).await;
    let route = "/buckets/http/objects/digits";
    let whole = api.get(route).gives(200).await;
    let etag = header(&whole, "etag");
    let date = header(&whole, "last-modified");

    for (range, described, body) in [
        ("2-4", "2-4", "234"),
        ("7-", "7-9", "789"),
        ("-2", "8-9", "89"),
        ("8-99", "8-9", "89"),
    ] {
        let part = api
            .get(route)
            .header("range", format!("bytes={range}"))
            .header("if-range", etag)
            .gives(206)
            .await;
        assert_eq!(
            header(&part, "content-range"),
            format!("bytes {described}/10")
        );
        assert_eq!(part.text().await.unwrap(), body);
    }
    assert_eq!(
        header(
            &api.get(route).header("range", "bytes=10-").gives(416).await,
            "content-range"
        ),
        "bytes */10"
    );
    let long_ago = "Sat, 01 Jan 2000 00:00:00 GMT";
    for (name, value, status) in [
        ("range", "bytes=0-1,3-4", 200),
        ("range", "bytes=4-2", 200),
        ("if-none-match", &format!("\"other\", W/{etag}"), 304),
        ("if-none-match", "\"other\"", 200),
        ("if-match", etag, 200),
        ("if-match", &format!("W/{etag}"), 412),
        ("if-modified-since", date, 304),
        ("if-modified-since", long_ago, 200),
        ("if-unmodified-since", long_ago, 412),
    ] {
        api.get(route).header(name, value).gives(status).await;
    }
    assert_eq!(
        api.get(route)
            .header("range", "bytes=0-1")
            .header("if-range", "\"other\"")
            .bytes()
            .await,
        "0123456789"
    );

    api.put(route, "new")
        .header("if-none-match", "*")
        .refused(412, "precondition_failed")
        .await;
    api.put(route, "new")
        .header("if-match", "\"other\"")
        .refused(412, "precondition_failed")
        .await;
    api.put("/buckets/http/objects/absent", "new")
        .header("if-match", "*")
        .refused(412, "precondition_failed")
        .await;
    api.delete(route)
        .header("if-match", "\"other\"")
        .refused(412, "precondition_failed")
        .await;
    api.put(route, "new")
        .header("if-match", etag)
        .gives(200)
        .await;
}

#[tokio::test]
async fn listings_page_through_folders_and_versions() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("list").await;
    let api = Api::new(&strew).await;
    api.request(Method::PATCH, "/buckets/list")
        .json(&json!({ "versioning": "enabled" }))
        .gives(200)
        .await;
    futures::future::join_all(
        ["a", "ab", "b/1", "b/2", "c/1", "d"].map(|key| bucket.put(key, b"first")),
    )
    .await;

    let mut seen = Vec::new();
    let mut after = json!("");
    while let Some(marker) = after.as_str() {
        let page = api
            .get("/buckets/list/objects?delimiter=/&limit=2")
            .query(&[("after", marker)])
            .value()
            .await;
        seen.push((
            column(&page, "objects", "key").join(" "),
            page["prefixes"].clone(),
        ));
        after = page["next"].clone();
    }
    assert_eq!(
        json!(seen),
        json!([["a ab", []], ["", ["b/", "c/"]], ["d", []]])
    );
    assert_eq!(
        column(
            &api.get("/buckets/list/objects?prefix=b/").value().await,
            "objects",
            "key"
        ),
        ["b/1", "b/2"]
    );

    bucket.put("a", b"second").await;
    api.delete("/buckets/list/objects/a").gives(204).await;
    api.get("/buckets/list/objects/a")
        .refused(404, "no_such_key")
        .await;
    let newer = api.get("/buckets/list/versions/a?limit=2").value().await;
    assert_eq!(
        [
            &newer["versions"][0]["delete_marker"],
            &newer["versions"][1]["size"]
        ],
        [&json!(true), &json!(6)]
    );
    let older = api
        .get("/buckets/list/versions/a")
        .query(&[("after", newer["next"].as_str())])
        .value()
        .await;
    assert_eq!(
        (column(&older, "versions", "key"), &older["next"]),
        (vec!["a".into()], &Value::Null)
    );

    let first = &column(&older, "versions", "version")[0];
    assert_eq!(
        api.get(&format!("/buckets/list/objects/a?version={first}"))
            .bytes()
            .await,
        "first"
    );
    api.put(
        &format!("/buckets/list/objects/a?copy_from=list/a&copy_version={first}"),
        "",
    )
    .gives(200)
    .await;
    api.delete(&format!("/buckets/list/objects/a?versionId={first}"))
        .refused(400, "invalid_request")
        .await;
    api.delete(&format!("/buckets/list/objects/a?version={first}"))
        .gives(204)
        .await;
    api.get(&format!("/buckets/list/objects/a?version={first}"))
        .refused(404, "no_such_version")
        .await;
    bucket.expect("a", b"first").await;
}

#[tokio::test]
async fn bad_requests_are_problems_and_change_nothing() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("bad").await;
    let api = Api::new(&strew).await;
    let route = "/buckets/bad/objects/kept";
    bucket.put("kept", b"kept").await;

    api.get("/nothing/here").refused(404, "no_such_route").await;
    api.post("/buckets", json!({}))
        .refused(405, "method_not_allowed")
        .await;
    for route in [
        "/buckets/bad/objects?limit=0",
        "/buckets/bad/objects?limit=x",
        "/buckets/bad/objects/%ff",
    ] {
        api.get(route).refused(400, "invalid_request").await;
    }
    api.put("/buckets/No_Name", "")
        .refused(400, "invalid_request")
        .await;
    api.put(&format!("/buckets/bad/objects/{}", "k".repeat(1025)), "")
        .refused(400, "invalid_request")
        .await;
    api.put(&format!("{route}?copy_from=bad/kept"), "body")
        .refused(400, "invalid_request")
        .await;
    api.put(route, "")
        .header("x-amz-meta-long", "v".repeat(3000))
        .refused(400, "invalid_request")
        .await;
    api.put(route, "new")
        .header("content-md5", "1B2M2Y8AsgTpgAmY7PhCfg==")
        .refused(400, "bad_digest")
        .await;
    api.post(
        "/buckets/bad/links",
        json!({ "key": "k".repeat(600 * KIB) }),
    )
    .refused(413, "too_large")
    .await;

    let mut cut = tokio::net::TcpStream::connect(strew.address())
        .await
        .unwrap();
    let head = format!(
        "PUT /_strew/v1{route} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {}\r\n",
        api.token
    );
    cut.write_all(format!("{head}content-length: 9\r\n\r\nhalf").as_bytes())
        .await
        .unwrap();
    cut.shutdown().await.unwrap();
    let _ = cut.read_to_end(&mut Vec::new()).await;
    bucket.expect("kept", b"kept").await;

    strew.unplug(0);
    strew.unplug(1);
    api.get(route).refused(503, "unavailable").await;
}

#[tokio::test]
async fn pages_of_any_origin_may_call_with_a_token() {
    let strew = Strew::start().await;
    let url = format!("{}/_strew/v1/buckets/any/objects/key", strew.endpoint());
    let ask = |method| {
        strew
            .http()
            .request(method, &url)
            .header("origin", "https://app.example")
    };
    let preflight = ask(Method::OPTIONS).header("access-control-request-method", "PUT");
    let preflight = preflight
        .header("access-control-request-headers", "authorization")
        .gives(200)
        .await;
    let allowed = ["origin", "methods", "headers"]
        .map(|what| header(&preflight, &format!("access-control-allow-{what}")));
    assert_eq!(allowed, ["*", "PUT", "authorization"]);

    let refusal = ask(Method::GET).gives(401).await;
    assert_eq!(header(&refusal, "access-control-allow-origin"), "*");
    assert!(header(&refusal, "access-control-expose-headers").contains("upload-offset"));
    assert!(
        !refusal
            .headers()
            .contains_key("access-control-allow-credentials")
    );
}

#[tokio::test]
async fn conditions_differ_from_s3_where_they_are_meant_to() {
    let strew = Strew::start().await;
    strew
        .bucket("http")
        .await
        .put("digits", b"0123456789")
        .await;
    let api = Api::new(&strew).await;
    let route = "/buckets/http/objects/digits";
    let whole = api.get(route).gives(200).await;
    let date = header(&whole, "last-modified");
    assert_eq!(
        api.get(route)
            .header("range", "bytes=8-")
            .header("if-range", date)
            .bytes()
            .await,
        "0123456789"
    );
    api.get(route)
        .header("if-match", "")
        .refused(412, "precondition_failed")
        .await;
    api.get(route)
        .header("if-unmodified-since", "Sunday, 06-Nov-94 08:49:37 GMT")
        .refused(412, "precondition_failed")
        .await;
    api.put(route, "new")
        .header("if-match", "W/\"other\"")
        .refused(400, "invalid_request")
        .await;

    let empty = "/buckets/http/objects/empty";
    api.put(empty, "").gives(200).await;
    api.get(empty).header("range", "bytes=-1").gives(200).await;
}
