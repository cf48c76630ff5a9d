use reqwest::Method;
use serde_json::{Value, json};
use strew_tests::{ALICE, BOB, Strew, eventually};

use super::{Api, Expect, header, login};

#[tokio::test]
async fn a_token_works_until_it_expires_is_revoked_or_its_key_changes() {
    let mut strew = Strew::start().await;
    let kept = Api::new(&strew).await;
    let own = Api::new(&strew).await;
    let other = Api::new(&strew).await;
    let brief = Api::scoped(&strew, ALICE, json!({ "expires_in": 1 })).await;
    let bob = Api::scoped(&strew, BOB, json!({})).await;

    let url = format!("{}/_strew/v1/buckets", strew.endpoint());
    assert!(
        header(&strew.http().get(&url).gives(401).await, "www-authenticate").starts_with("Bearer")
    );
    strew
        .http()
        .get(&url)
        .basic_auth(ALICE.id, Some(ALICE.secret))
        .refused(401, "no_token")
        .await;
    let parts = |api: &Api| {
        api.token
            .rsplit_once('.')
            .map(|(claims, mac)| (claims.to_owned(), mac.to_owned()))
            .unwrap()
    };
    for forged in [
        format!("{}.{}", parts(&bob).0, parts(&kept).1),
        format!("{}.", parts(&kept).0),
        "x".into(),
    ] {
        strew
            .http()
            .get(&url)
            .bearer_auth(forged)
            .refused(401, "invalid_token")
            .await;
    }

    let identity = other.get("/tokens/current").value().await;
    assert_eq!(
        (&identity["user"], &identity["admin"]),
        (&json!("alice"), &json!(false))
    );
    let by_id = format!("/tokens/{}", identity["id"].as_str().unwrap());
    bob.delete(&by_id).refused(404, "no_such_id").await;
    kept.delete(&by_id).gives(204).await;
    own.delete("/tokens/current").gives(204).await;
    strew.restart().await;
    eventually("the token expires", async || {
        brief.get("/buckets").send().await.unwrap().status() == 401
    })
    .await;
    for revoked in [&own, &other] {
        revoked.get("/buckets").refused(401, "invalid_token").await;
    }
    kept.get("/buckets").gives(200).await;

    strew.configure(|setup| setup.set("access_keys.0.secret", "a-new-secret-for-alice"));
    assert!(strew.reload().await);
    kept.get("/buckets").refused(401, "invalid_token").await;
    bob.get("/buckets").gives(200).await;
    assert!(
        !strew.log().contains(&parts(&kept).1),
        "a token is in the log"
    );
}

#[tokio::test]
async fn a_token_reaches_no_further_than_its_scope() {
    let strew = Strew::start().await;
    for name in ["mail", "photos"] {
        let bucket = strew.bucket(name).await;
        tokio::join!(bucket.put("2024/a", b"a"), bucket.put("2025/b", b"b"));
    }
    let narrow = Api::scoped(
        &strew,
        ALICE,
        json!({ "bucket": "photos", "prefix": "2024/" }),
    )
    .await;
    let reader = Api::scoped(&strew, ALICE, json!({ "read_only": true })).await;
    let bob = Api::scoped(&strew, BOB, json!({})).await;

    assert_eq!(
        narrow.get("/buckets").value().await["buckets"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    assert_eq!(bob.get("/buckets").value().await, json!({ "buckets": [] }));
    assert_eq!(
        narrow.get("/buckets/photos/objects").value().await["objects"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    narrow
        .put("/buckets/photos/objects/2024/c", "c")
        .gives(200)
        .await;
    assert_eq!(
        reader.get("/buckets/photos/objects/2024/c").bytes().await,
        "c"
    );

    for (api, bucket, key) in [
        (&narrow, "photos", "2025/b"),
        (&narrow, "mail", "2024/a"),
        (&bob, "photos", "2024/a"),
    ] {
        for collection in ["objects", "versions", "chunks"] {
            api.get(&format!("/buckets/{bucket}/{collection}/{key}"))
                .refused(403, "forbidden")
                .await;
        }
        api.get(&format!("/buckets/{bucket}/objects?prefix=202"))
            .refused(403, "forbidden")
            .await;
        api.post(&format!("/buckets/{bucket}/links"), json!({ "key": key }))
            .refused(403, "forbidden")
            .await;
    }
    narrow
        .put("/buckets/photos/objects/2024/d?copy_from=photos/2025/b", "")
        .refused(403, "forbidden")
        .await;
    for api in [&narrow, &reader, &bob] {
        for route in [
            "/buckets/photos/objects/2025/b",
            "/buckets/photos/delta/2025/b",
        ] {
            api.put(route, "strew-delta 1\n")
                .refused(403, "forbidden")
                .await;
        }
        api.delete("/buckets/photos/objects/2025/b")
            .refused(403, "forbidden")
            .await;
        api.delete("/buckets/photos")
            .refused(403, "forbidden")
            .await;
        let change = api
            .request(Method::PATCH, "/buckets/photos")
            .json(&json!({ "versioning": "enabled" }));
        change.refused(403, "forbidden").await;
    }
    reader
        .put("/buckets/fresh", "")
        .refused(403, "forbidden")
        .await;

    // A limit that is not understood must not yield a token without it.
    let ask = || login(&strew, ALICE.id, ALICE.secret);
    for scope in [
        json!({ "readonly": true }),
        json!({ "expires_in": 0 }),
        json!({ "expires_in": u64::MAX }),
    ] {
        ask().json(&scope).refused(400, "invalid_request").await;
    }
    ask()
        .query(&[("bucket", "photos")])
        .refused(400, "invalid_request")
        .await;
}

#[tokio::test]
async fn failed_logins_are_limited_and_lock_no_one_else_out() {
    let strew = Strew::start().await;
    let api = Api::new(&strew).await;
    let mut statuses = Vec::new();
    while statuses.len() < 100 && statuses.last() != Some(&429) {
        statuses.push(
            login(&strew, ALICE.id, "a wrong guess")
                .send()
                .await
                .unwrap()
                .status()
                .as_u16(),
        );
    }
    assert_eq!(
        (&statuses[..10], statuses.last()),
        (&[401; 10][..], Some(&429))
    );
    login(&strew, BOB.id, BOB.secret).gives(200).await;
    api.get("/buckets").gives(200).await;
}

#[tokio::test]
async fn a_share_link_opens_one_object_for_a_time() {
    let strew = Strew::start().await;
    strew
        .bucket("photos")
        .await
        .put("trips/a cat?.txt", b"a cat")
        .await;
    let api = Api::new(&strew).await;
    let narrow = Api::scoped(&strew, ALICE, json!({ "bucket": "photos" })).await;
    let share = async |api: &Api, seconds: u32| -> Value {
        let request = json!({ "key": "trips/a cat?.txt", "expires_in": seconds, "download": true });
        api.post("/buckets/photos/links", request)
            .gives(201)
            .await
            .json()
            .await
            .unwrap()
    };
    let follow = |link: &Value| strew.http().get(link["url"].as_str().unwrap());
    let lasting = share(&api, 86_400).await;
    let revoked = share(&api, 600).await;
    let brief = share(&api, 1).await;
    let derived = share(&narrow, 86_400).await;
    assert_eq!(
        derived["expires"],
        narrow.get("/tokens/current").value().await["expires"]
    );

    let part = follow(&derived)
        .header("range", "bytes=2-")
        .gives(206)
        .await;
    assert_eq!(
        header(&part, "content-disposition"),
        "attachment; filename*=UTF-8''a%20cat%3F.txt"
    );
    assert_eq!(part.text().await.unwrap(), "cat");
    let secret = lasting["url"]
        .as_str()
        .unwrap()
        .split_once("link=")
        .unwrap()
        .1;
    Api {
        token: secret.into(),
        ..Api::new(&strew).await
    }
    .get("/buckets")
    .refused(401, "invalid_token")
    .await;
    api.get(&format!("/shared/x?link={}", api.token))
        .refused(403, "invalid_link")
        .await;
    api.post("/buckets/photos/links", json!({ "key": "absent" }))
        .refused(404, "no_such_key")
        .await;

    api.delete(&format!("/links/{}", revoked["id"].as_str().unwrap()))
        .gives(204)
        .await;
    for api in [&api, &narrow] {
        api.delete("/tokens/current").gives(204).await;
    }
    eventually("the link expires", async || {
        follow(&brief).send().await.unwrap().status() == 403
    })
    .await;
    for link in [&revoked, &derived] {
        follow(link).refused(403, "invalid_link").await;
    }
    assert_eq!(follow(&lasting).bytes().await, "a cat");
    assert!(!strew.log().contains(secret), "a link is in the log");
}
