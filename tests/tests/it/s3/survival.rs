//! Versions, locks, lifecycle rules and every other setting: that they work, and come back from the
//! backends alone.

use strew_tests::Strew;

use super::raw::*;

const RULES: &str = "<LifecycleConfiguration><Rule><ID>logs</ID><Filter><Prefix>logs/</Prefix></\
     Filter><Status>Enabled</Status><Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration></\
     Rule><Rule><ID>off</ID><Status>Disabled</Status><Expiration><Date>2020-01-01T00:00:00Z</\
     Date></Expiration></Rule><Rule><ID>old</ID><Filter/><Status>Enabled</\
     Status><NoncurrentVersionExpiration><NoncurrentDays>7</NoncurrentDays></\
     NoncurrentVersionExpiration><AbortIncompleteMultipartUpload><DaysAfterInitiation>2</\
     DaysAfterInitiation></AbortIncompleteMultipartUpload></Rule></LifecycleConfiguration>";

#[tokio::test]
async fn everything_survives_recovery() {
    let mut strew = Strew::start().await;
    ask(
        &strew,
        "PUT /bucket",
        &[
            ("x-amz-bucket-object-lock-enabled", "true"),
            ("x-amz-acl", "public-read"),
        ],
        "",
    )
    .await
    .ok();
    let until = (
        "x-amz-object-lock-retain-until-date",
        "2200-01-01T00:00:00Z",
    );
    let mut versions = Vec::new();
    for headers in [
        &[("x-amz-object-lock-mode", "COMPLIANCE"), until][..],
        &[
            ("x-amz-object-lock-legal-hold", "ON"),
            ("x-amz-tagging", "a=b"),
            ("x-amz-meta-c", "d"),
        ],
        &[
            ("x-amz-object-lock-mode", "GOVERNANCE"),
            until,
            ("x-amz-checksum-algorithm", "SHA1"),
        ],
    ] {
        let reply = ask(
            &strew,
            "PUT /bucket/key",
            headers,
            format!("version {}", versions.len()),
        )
        .await;
        versions.push(format!(
            "/bucket/key?versionId={}",
            reply.ok().headers["x-amz-version-id"]
        ));
    }
    ask(&strew, "DELETE /bucket/key", &[], "").await.ok();
    for (name, body) in [
        ("lifecycle", RULES),
        (
            "tagging",
            "<Tagging><TagSet><Tag><Key>a</Key><Value>&lt;b&gt;</Value></Tag></TagSet></Tagging>",
        ),
        (
            "cors",
            "<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</\
             AllowedMethod></CORSRule></CORSConfiguration>",
        ),
        (
            "object-lock",
            "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</\
             ObjectLockEnabled><Rule><DefaultRetention><Mode>GOVERNANCE</Mode><Days>3</Days></\
             DefaultRetention></Rule></ObjectLockConfiguration>",
        ),
    ] {
        ask(&strew, &format!("PUT /bucket?{name}"), &[], body)
            .await
            .ok();
    }
    let upload = format!(
        "/bucket/parts?uploadId={}",
        begin(&strew, "/bucket/parts", &[]).await
    );
    let part = ask(&strew, &format!("PUT {upload}&partNumber=1"), &[], "a part").await;

    let settings = [
        "acl",
        "cors",
        "lifecycle",
        "object-lock",
        "tagging",
        "uploads",
        "versioning",
        "versions",
    ];
    let mut targets = Vec::from(settings.map(|name| format!("/bucket?{name}")));
    targets.extend(
        [upload.clone(), format!("{}&tagging", versions[1])]
            .into_iter()
            .chain(versions.clone()),
    );
    let look = async |strew: &Strew| {
        let mut seen = Vec::new();
        for target in &targets {
            let mut reply = ask(
                strew,
                &format!("GET {target}"),
                &[("x-amz-checksum-mode", "ENABLED")],
                "",
            )
            .await;
            reply
                .headers
                .retain(|name, _| name != "date" && !name.ends_with("request-id"));
            seen.push(format!("{:?}", reply.ok()));
        }
        seen
    };
    let before = look(&strew).await;
    assert!(
        before.concat().contains("x-amz-abort-rule-id")
            && before.concat().contains("x-amz-checksum-sha1")
    );

    strew.kill();
    std::fs::remove_dir_all(strew.data_dir()).unwrap();
    strew.run(&["recover"]).await.ok();
    strew.serve().await;
    assert_eq!(look(&strew).await, before);

    let bypass = [("x-amz-bypass-governance-retention", "true")];
    ask(&strew, &format!("DELETE {}", versions[0]), &bypass, "")
        .await
        .refused(403, "AccessDenied");
    ask(&strew, &format!("DELETE {}", versions[1]), &bypass, "")
        .await
        .refused(403, "AccessDenied");
    ask(&strew, &format!("DELETE {}", versions[2]), &[], "")
        .await
        .refused(403, "AccessDenied");
    ask(&strew, &format!("DELETE {}", versions[2]), &bypass, "")
        .await
        .ok();
    assert_eq!(
        ask(&strew, "GET /bucket/key", &[], "")
            .await
            .header("x-amz-delete-marker"),
        Some("true")
    );

    ask(
        &strew,
        &format!("POST {upload}"),
        &[],
        completion(&[&part.headers["etag"]]),
    )
    .await
    .ok();
    let expiring = ask(&strew, "PUT /bucket/logs/1", &[], "").await;
    assert_eq!(
        expiring.headers["x-amz-expiration"],
        "expiry-date=\"Wed, 01 Jan 2020 00:00:00 GMT\", rule-id=\"logs\""
    );
    strew.run(&["gc"]).await.ok();
    ask(&strew, "GET /bucket/logs/1", &[], "")
        .await
        .refused(404, "NoSuchKey");
    let completed = ask(&strew, "GET /bucket/parts", &[], "").await;
    assert_eq!(
        (&*completed.body, completed.header("x-amz-object-lock-mode")),
        ("a part", Some("GOVERNANCE"))
    );
    assert_eq!(
        ask(&strew, &format!("GET {}", versions[0]), &[], "")
            .await
            .body,
        "version 0"
    );
}
