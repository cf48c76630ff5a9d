//! Providers that fail, and what `strew backends check` makes of them.

use aws_sdk_s3::types::{BucketVersioningStatus, VersioningConfiguration};
use serde_json::{Value, json};
use strew_tests::{
    ACCOUNT, ADMIN, KIB, Kind, Provider, Strew, eventually, files, free_port, random,
};

/// 2-of-3 on S3, Azure and WebDAV.
pub async fn mixed_pool() -> (Strew, [Provider; 3]) {
    let providers: [_; 3] = tokio::join!(
        Provider::start(Kind::S3),
        Provider::start(Kind::Azure),
        Provider::start(Kind::WebDav)
    )
    .into();
    let backends: Vec<_> = providers
        .iter()
        .zip(["s3", "azure", "dav"])
        .map(|(one, name)| one.backend(name))
        .collect();
    (
        Strew::builder().set("backends", backends).start().await,
        providers,
    )
}

/// Waits until the gateway itself has seen every backend back and has made up for what they missed.
pub async fn healed(strew: &Strew) {
    let http = strew.http();
    let api = format!("{}/_strew/v1", strew.endpoint());
    let login = http
        .post(format!("{api}/tokens"))
        .basic_auth(ADMIN.id, Some(ADMIN.secret))
        .send()
        .await
        .unwrap();
    let token = login.json::<Value>().await.unwrap()["token"]
        .as_str()
        .unwrap()
        .to_owned();
    eventually("the pool has healed", async || {
        let answer = http
            .get(format!("{api}/admin/status"))
            .bearer_auth(&token)
            .send()
            .await
            .unwrap();
        let status: Value = answer.error_for_status().unwrap().json().await.unwrap();
        let backends = status["backends"].as_array().unwrap();
        backends.iter().all(|backend| backend["up"] == true) && status["packs_needing_repair"] == 0
    })
    .await;
}

/// Each object is written without one provider and then read without the next, which only a repair
/// makes possible.
async fn each_provider_in_turn(killed: bool) {
    let (strew, mut providers) = mixed_pool().await;
    let bucket = strew.bucket("mixed").await;
    bucket.put("0", &random(0, 300 * KIB)).await;
    healed(&strew).await;
    // Azurite goes last, since it may lose its newest objects to a kill.
    for (index, round) in [2, 0, 1].into_iter().zip(1..) {
        let provider = &mut providers[index];
        if killed {
            provider.kill().await
        } else {
            provider.signal("STOP")
        }
        bucket
            .put(&round.to_string(), &random(round, 300 * KIB))
            .await;
        for earlier in 0..=round {
            bucket
                .expect(&earlier.to_string(), &random(earlier, 300 * KIB))
                .await;
        }
        if killed {
            provider.resume().await
        } else {
            provider.signal("CONT")
        }
        healed(&strew).await;
    }
    if killed {
        let _lost_by_azurite = strew.run(&["scrub"]).await;
        strew.run(&["repair"]).await.ok();
    }
    strew.run(&["scrub"]).await.ok();
}

#[tokio::test]
async fn a_mixed_pool_serves_while_any_provider_is_killed() {
    each_provider_in_turn(true).await;
}

#[tokio::test]
async fn a_mixed_pool_serves_while_any_provider_hangs() {
    each_provider_in_turn(false).await;
}

#[tokio::test]
async fn too_few_backends_give_a_503_that_says_so() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("few").await;
    bucket.put("old", b"kept").await;
    strew.unplug(0);
    strew.unplug(2);
    for refusal in [
        bucket.try_put("old", b"lost").await.unwrap_err(),
        bucket.try_get("old").await.unwrap_err(),
    ] {
        assert!(
            refusal.status == 503 && refusal.message.contains("too few backends"),
            "{refusal:?}"
        );
    }
    assert!(
        !strew.backend(0).exists(),
        "an unmounted folder was written to"
    );
    strew.plug_in(0);
    eventually("two backends are enough", async || {
        bucket.try_put("new", b"").await.is_ok()
    })
    .await;
    bucket.expect("old", b"kept").await;
}

#[tokio::test]
async fn check_explains_failures_and_shows_no_secret() {
    let (s3, dav) = tokio::join!(Provider::start(Kind::S3), Provider::start(Kind::WebDav));
    let refusing = async |status: &str, headers: &str, code: &str| {
        let body =
            format!("<Error><Code>{code}</Code><Message>No.</Message><Echo>hunter2</Echo></Error>");
        let head = format!(
            "HTTP/1.1 {status}\r\n{headers}connection: close\r\ncontent-length: {}",
            body.len()
        );
        canned(format!("{head}\r\n\r\n{body}")).await
    };
    let moved = refusing(
        "301 Moved",
        "x-amz-bucket-region: eu-north-1\r\n",
        "PermanentRedirect",
    )
    .await;
    let skewed = refusing(
        "403 Forbidden",
        "date: Sat, 01 Jan 2000 00:00:00 GMT\r\n",
        "AccessDenied",
    )
    .await;
    let throttled = refusing("400 Bad Request", "", "RequestRateLimitExceeded").await;
    let backends = [
        s3.backend("good"),
        s3.backend("secret"),
        s3.backend("bucket"),
        dav.backend("password"),
        s3.backend_at(free_port(), "closed"),
        s3.backend_at(moved, "moved"),
        s3.backend_at(skewed, "skewed"),
        s3.backend_at(throttled, "throttled"),
    ];
    let setup = Strew::builder()
        .set("backends", backends)
        .set("backends.1.options.secret_access_key", "hunter2")
        .set("backends.2.url", "s3://absent/x")
        .set("backends.3.options.password", "hunter2");
    let check = setup.write().run(&["backends", "check", "--json"]).await;
    assert_eq!(check.code, Some(3), "{check:?}");
    assert!(
        !check.stdout.contains("hunter2") && !check.stdout.contains(ACCOUNT.secret),
        "{check:?}"
    );

    let found = check.json();
    let [good, failed @ ..] = &found["backends"].as_array().unwrap()[..] else {
        panic!("{found}")
    };
    assert!(
        good["ok"] == true && good["latency_ms"].as_f64() > Some(0.0),
        "{good}"
    );
    assert_eq!(
        files(s3.shares()),
        [] as [std::path::PathBuf; 0],
        "the check left something behind"
    );
    let causes = [
        "wrong key",
        "no such bucket",
        "wrong key",
        "does not answer",
        "another region",
        "clock",
        "throttling",
    ];
    assert_eq!(failed.len(), causes.len());
    for (trial, cause) in failed.iter().zip(causes) {
        assert!(
            trial["problem"].as_str().unwrap().contains(cause),
            "{trial}"
        );
    }
    assert!(
        failed[4]["error"].as_str().unwrap().contains("eu-north-1"),
        "{found}"
    );
    assert!(
        failed[6]["error"]
            .as_str()
            .unwrap()
            .contains("after 3 retries"),
        "{found}"
    );
}

/// A port on which every request gets `answer`.
async fn canned(answer: String) -> u16 {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 8192]).await;
            let _ = stream.write_all(answer.as_bytes()).await;
        }
    });
    port
}

#[tokio::test]
async fn check_creates_a_bucket_and_warns_of_versioning_and_of_one_provider() {
    let moto = Provider::start(Kind::Moto).await;
    let setup = Strew::builder()
        .set("backends.0", moto.backend("one"))
        .set("backends.1", moto.backend("two"));
    let mut strew = setup.set("backends.0.options.region", "eu-west-1").write();
    strew
        .run(&["backends", "check"])
        .await
        .fails("no such bucket");
    let said = strew.run(&["backends", "check", "--create"]).await.ok();
    for expected in [
        "ok, created",
        "(one, two) are at one provider",
        "could read the data",
        "loses the data",
    ] {
        assert!(said.contains(expected), "{expected}: {said}");
    }

    strew.configure(|setup| setup.set("backends.1.provider", "another"));
    assert_eq!(
        strew.run(&["backends", "check", "--json"]).await.json()["warnings"],
        json!([])
    );
    let enabled = VersioningConfiguration::builder()
        .status(BucketVersioningStatus::Enabled)
        .build();
    let s3 = ACCOUNT.client(&format!("http://127.0.0.1:{}", moto.port), None);
    s3.put_bucket_versioning()
        .bucket("shares")
        .versioning_configuration(enabled)
        .send()
        .await
        .unwrap();
    assert!(
        strew
            .run(&["backends", "check"])
            .await
            .ok()
            .contains("one: versioning keeps deleted shares")
    );
}

#[tokio::test]
async fn a_reload_brings_new_credentials() {
    let dav = Provider::start(Kind::WebDav).await;
    let mut strew = Strew::builder()
        .set("backends.0", dav.backend("dav"))
        .start()
        .await;
    strew.configure(|setup| setup.set("backends.0.options.password", "expired"));
    strew.restart().await;
    strew
        .bucket("rotated")
        .await
        .put("meanwhile", b"data")
        .await;
    assert_eq!(strew.status().await["backends"][0]["up"], false);
    strew.configure(|setup| setup.set("backends.0.options.password", ACCOUNT.secret));
    assert!(strew.reload().await);
    healed(&strew).await;
    assert!(!strew.log().contains(ACCOUNT.secret));
}
