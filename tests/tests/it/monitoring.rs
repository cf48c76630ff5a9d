//! Health, metrics and logs, as a monitor and an operator read them.

use std::{collections::BTreeMap, time::Duration};

use aws_sdk_s3::{operation::RequestId, presigning::PresigningConfig};
use serde_json::Value;
use strew_tests::{ADMIN, ALICE, Strew, eventually, random};

/// Each series with its labels, and its value.
async fn scrape(strew: &Strew) -> BTreeMap<String, f64> {
    let request = strew
        .http()
        .get(format!("{}/_strew/metrics", strew.endpoint()));
    let response = request
        .basic_auth(ADMIN.id, Some(ADMIN.secret))
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    let text = response.text().await.unwrap();
    let samples = text
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    samples
        .map(|line| line.rsplit_once(' ').unwrap())
        .map(|(name, value)| (name.into(), value.parse().unwrap()))
        .collect()
}

/// The names of metrics that a text mentions.
fn mentioned(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("strew_") && !word.ends_with('_'))
}

#[tokio::test]
async fn metrics_need_an_admin_key() {
    let strew = Strew::start().await;
    let request = || {
        strew
            .http()
            .get(format!("{}/_strew/metrics", strew.endpoint()))
    };
    for refused in [
        request(),
        request().basic_auth(ALICE.id, Some(ALICE.secret)),
        request().basic_auth(ADMIN.id, Some(ALICE.secret)),
        request().bearer_auth(ADMIN.secret),
    ] {
        let response = refused.send().await.unwrap();
        assert_eq!(response.status(), 401);
        assert!(
            response.headers()["www-authenticate"]
                .as_bytes()
                .starts_with(b"Basic")
        );
    }
}

#[tokio::test]
async fn metrics_and_health_follow_the_store() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("photos").await;
    bucket.put("cat", &random(1, 300_000)).await;
    bucket.put("copy", &random(1, 300_000)).await;
    bucket.try_get("absent").await.unwrap_err();
    strew.run(&["scrub"]).await.ok();

    let refused = r#"strew_requests_total{api="s3",method="GET",status="404"}"#;
    eventually("the request is counted", async || {
        scrape(&strew).await.get(refused) == Some(&1.)
    })
    .await;
    let metrics = scrape(&strew).await;
    assert!(metrics["strew_usable_bytes"] > 600_000.);
    for (series, expected) in [
        ("strew_survivable_losses", 1.),
        ("strew_survivable_domain_losses", 0.),
        ("strew_logical_bytes", 600_000.),
        ("strew_deduplicated_bytes", 300_000.),
        (r#"strew_upkeep_clean{task="scrub"}"#, 1.),
        (
            r#"strew_request_duration_seconds_count{api="s3",method="PUT"}"#,
            3.,
        ),
    ] {
        assert_eq!(metrics.get(series), Some(&expected), "{series}");
    }

    let manual = include_str!("../../../docs/monitoring.md");
    for series in metrics.keys() {
        assert!(
            mentioned(manual).any(|name| series.starts_with(name)),
            "{series} is not documented"
        );
    }
    for name in mentioned(manual).chain(mentioned(include_str!("../../../docs/alerts.yml"))) {
        assert!(
            metrics.keys().any(|series| series.starts_with(name)),
            "{name} does not exist"
        );
    }

    let health = async || {
        strew
            .http()
            .get(format!("{}/_strew/health", strew.endpoint()))
            .send()
            .await
            .unwrap()
            .status()
    };
    strew.unplug(0);
    eventually("it is down", async || {
        scrape(&strew).await[r#"strew_backend_up{backend="b0"}"#] == 0.
    })
    .await;
    assert_eq!(scrape(&strew).await["strew_survivable_losses"], 0.);
    assert_eq!(health().await, 200);
    strew.unplug(1);
    eventually("health fails", async || health().await == 503).await;
    strew.plug_in(1);
    eventually("health returns", async || health().await == 200).await;
}

#[tokio::test]
async fn the_log_has_the_clients_request_id_and_no_secret() {
    let mut strew = Strew::builder().env("RUST_LOG", "trace").start().await;
    let bucket = strew.bucket("photos").await;
    let get = bucket.s3.get_object().bucket("photos").key("two\nlines\"");
    let error = get.clone().send().await.unwrap_err();
    let signed = get
        .presigned(PresigningConfig::expires_in(Duration::from_secs(600)).unwrap())
        .await
        .unwrap();
    assert_eq!(
        strew
            .http()
            .get(signed.uri())
            .send()
            .await
            .unwrap()
            .status(),
        404
    );
    let login = strew
        .http()
        .post(format!("{}/_strew/v1/tokens", strew.endpoint()));
    let token: Value = login
        .basic_auth(ALICE.id, Some(ALICE.secret))
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    strew.stop().await;

    let log = strew.log();
    let mut events = log
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let event = events
        .find(|event| event["request_id"] == error.request_id().unwrap())
        .expect("the request is logged");
    assert_eq!(
        (&event["status"], &event["path"]),
        (&404.into(), &"/photos/two%0Alines%22".into())
    );
    let signature = &signed.uri().split_once("X-Amz-Signature=").unwrap().1[..64];
    for secret in [ALICE.secret, signature, token["token"].as_str().unwrap()] {
        assert!(!log.contains(secret), "{secret} is in the log");
    }
}
