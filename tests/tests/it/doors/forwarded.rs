//! `server.trusted_proxies`: whose word is taken for a client's address and scheme.

use serde_json::json;
use strew_tests::{ALICE, Key, Strew};

use super::{field, logged, login, request_id, rest, token};
use crate::s3::raw::{Raw, ask, begin, completion};

const FORWARDED: [(&str, &str); 2] = [
    ("x-forwarded-for", "192.0.2.66, 192.0.2.7"),
    ("x-forwarded-proto", "https"),
];

/// Completes a multipart upload with the [`FORWARDED`] headers. Returns the URL in the reply, and
/// the address in the log.
async fn url_and_address(strew: &Strew) -> (String, String) {
    strew.bucket("bucket").await;
    let upload = begin(strew, "/bucket/key", &[]).await;
    let target = format!("/bucket/key?uploadId={upload}");
    let part = ask(strew, &format!("PUT {target}&partNumber=1"), &[], "a").await;
    let parts = completion(&[part.header("etag").unwrap()]);
    let reply = ask(strew, &format!("POST {target}"), &FORWARDED, parts).await;
    let line = logged(strew, request_id(&reply)).await;
    let address = line["client"].as_str().unwrap_or_default();
    let url = reply.element("Location");
    (url.into(), address.into())
}

#[tokio::test]
async fn a_trusted_proxy_names_the_client_and_its_scheme() {
    let setup = Strew::builder().env("STREW_SERVER_TRUSTED_PROXIES", "::1,127.0.0.0/8");
    let strew = setup.start().await;
    let (url, address) = url_and_address(&strew).await;
    assert_eq!(url, format!("https://{}/bucket/key", strew.address()));
    assert_eq!(address, "192.0.2.7");

    let from = |address: &str, request: Raw| request.header("x-forwarded-for", address);
    let wrong = Key {
        secret: "a wrong guess",
        ..ALICE
    };
    let guess = from("192.0.2.7", login(&strew, wrong));
    while guess.send("").await.status == 401 {}
    from("192.0.2.8", login(&strew, ALICE)).send("").await.ok();
}

#[tokio::test]
async fn another_peer_changes_only_the_scheme_of_its_own_share_link() {
    let strew = Strew::start().await;
    let (url, address) = url_and_address(&strew).await;
    assert_eq!(url, format!("http://{}/bucket/key", strew.address()));
    assert_eq!(address, "127.0.0.1");

    let token = token(&strew, ALICE).await;
    let share = rest(&strew, "POST /buckets/bucket/links", &token);
    let share = share.header("x-forwarded-proto", "https");
    let link = share.send(json!({ "key": "key" }).to_string()).await;
    assert!(field(&link, "url").starts_with("https://"), "{link:?}");
}
