//! Answers that look like a success, an absence or a whole listing, and are none.

use std::{fs, io};

use axum::{body::Body, response::Response};
use futures::stream;
use serde_json::{Value, json};
use strew_tests::{
    ACCOUNT, ADMIN, Bucket, Call, KIB, Mock, Strew, files, random, redirect, reply, web_page,
};

/// What `strew backends check` says of each of these backends: the step that failed and why, or
/// nothing.
async fn check(backends: Vec<Value>) -> Vec<Option<String>> {
    let count = backends.len();
    let setup = backends
        .into_iter()
        .fold(Strew::builder(), |setup, backend| {
            setup.push("backends", backend)
        });
    let found = setup
        .write()
        .run(&["backends", "check", "--json"])
        .await
        .json();
    let trials = found["backends"].as_array().unwrap();
    trials[trials.len() - count..]
        .iter()
        .map(|trial| trial["error"].as_str().map(str::to_owned))
        .collect()
}

async fn check_one(backend: Value) -> Option<String> {
    check(vec![backend]).await.remove(0)
}

type Answer = fn(&Call) -> Response;

/// Gives each answer to the requests with `method`, and returns the names of those on which `step`
/// did not fail.
async fn believed(
    method: &'static str,
    step: &str,
    answers: &[(&'static str, Answer)],
) -> Vec<&'static str> {
    let mock = Mock::start().await;
    let mut believed = Vec::new();
    for &(name, answer) in answers {
        mock.answer_with(move |call| match call.uri.path() {
            "/login" => web_page(200),
            "/blank" => reply(200, ""),
            _ if call.method == method => answer(call),
            // What a client gets that follows a 303 back to the same address.
            _ if call.method == "GET" && !call.headers.contains_key("range") => reply(200, ""),
            _ => call.serve(),
        });
        // A fault that only the check's listing reveals counts as believed, since the engine does
        // not list to verify.
        let error = check_one(mock.backend("mock")).await.unwrap_or_default();
        if !error.starts_with(step) || error.contains("listed") {
            believed.push(name);
        }
    }
    believed
}

const FALSE_SUCCESSES: [(&str, Answer); 11] = [
    ("301 to a page", |_| redirect(301, "/blank")),
    ("302 to a page", |_| redirect(302, "/login")),
    ("303 to a page", |_| redirect(303, "/blank")),
    ("303 to itself", |call| redirect(303, call.uri.path())),
    ("307 to a page", |_| redirect(307, "/blank")),
    ("307 to nothing", |call| {
        redirect(
            307,
            &format!("/gone{}", call.uri.path().replace("check", "other")),
        )
    }),
    ("a login page", |_| web_page(200)),
    ("a message", |_| {
        reply(200, r#"{"error": "session expired"}"#)
    }),
    ("an S3 error", |_| {
        reply(200, "<Error><Code>InternalError</Code></Error>")
    }),
    ("202", |_| reply(202, "")),
    ("207", |call| {
        reply(
            207,
            format!(
                "<multistatus><response>{}</response></multistatus>",
                call.uri
            ),
        )
    }),
];

#[tokio::test]
async fn a_put_counts_only_if_the_server_carried_it_out() {
    assert_eq!(believed("PUT", "put:", &FALSE_SUCCESSES).await, [""; 0]);
}

#[tokio::test]
async fn a_delete_counts_only_if_the_server_carried_it_out() {
    assert_eq!(
        believed("DELETE", "delete:", &FALSE_SUCCESSES).await,
        [""; 0]
    );
}

#[tokio::test]
async fn a_write_is_not_acknowledged_on_a_redirect_to_a_page() {
    let mock = Mock::start().await;
    let strew = Strew::builder()
        .set("backends.0", mock.backend("mock"))
        .set("coding.write_quorum", 3)
        .start()
        .await;
    let bucket = strew.bucket("portal").await;
    mock.answer_with(|call| match call.method.as_str() {
        "PUT" => redirect(303, "/login"),
        _ if call.is("GET", "/login") => web_page(200),
        _ => call.serve(),
    });
    let refusal = bucket
        .try_put("object", &random(1, 64 * KIB))
        .await
        .expect_err("two shares are no quorum");
    assert_eq!(refusal.status, 503, "{refusal:?}");
}

#[tokio::test]
async fn a_webdav_listing_that_is_not_whole_is_an_error() {
    fn with(call: &Call, old: &str, new: &str) -> Response {
        reply(207, call.listing(|_| false).replace(old, new))
    }
    const END: &str = "</D:multistatus>";
    let answers: [(&str, Answer); 10] = [
        // As `rclone serve webdav` sends it when its provider fails.
        ("error text after it", |call| {
            reply(207, call.listing(|_| false) + "Internal Server Error")
        }),
        ("an error document after it", |call| {
            reply(207, call.listing(|_| false) + "<D:error/>")
        }),
        ("no closing tag", |call| with(call, END, "")),
        ("an error in it", |call| {
            with(call, END, "<D:error/></D:multistatus>")
        }),
        ("an entry that failed", |call| {
            with(call, "200 OK", "500 Internal Server Error")
        }),
        ("too many entries", |call| {
            with(
                call,
                "</D:response>",
                "<D:status>HTTP/1.1 507 Cut</D:status></D:response>",
            )
        }),
        ("a broken connection", |call| {
            let pieces = [Ok(call.listing(|_| false)), Err(io::Error::other("broken"))];
            reply(207, Body::from_stream(stream::iter(pieces)))
        }),
        ("a redirect to a login page", |_| redirect(302, "/login")),
        ("a redirect to a missing page", |call| {
            match call.uri.path() {
                "/gone" => reply(404, ""),
                _ => redirect(302, "/gone"),
            }
        }),
        ("a login page", |_| web_page(200)),
    ];
    assert_eq!(believed("PROPFIND", "list:", &answers).await, [""; 0]);
}

#[tokio::test]
async fn a_bucket_listing_that_is_not_whole_is_an_error() {
    let bodies = [
        "<Error><Code>InternalError</Code></Error>",
        "<html><body>Sign in</body></html>",
        "<ListAllMyBucketsResult></ListAllMyBucketsResult>",
        "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>",
        "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken/></\
         ListBucketResult>",
        "<ListBucketResult><IsTruncated>false</IsTruncated>",
        "<ListBucketResult><Error><Code>InternalError</Code></Error></ListBucketResult>",
        "<ListBucketResult></ListBucketResult>Internal Server Error",
        "<EnumerationResults><Blobs>",
        "<EnumerationResults><Blobs/></EnumerationResults><Error><Code>InternalError</Code></\
         Error>",
        "",
    ];
    let believed = futures::future::join_all(bodies.map(async |body| {
        let mock = Mock::start().await;
        mock.answer_with(move |call| if call.method == "GET" { reply(200, body) } else { reply(403, "") });
        let endpoint = mock.endpoint();
        let s3 = json!({
            "endpoint": endpoint,
            "access_key_id": ACCOUNT.id,
            "secret_access_key": ACCOUNT.secret,
        });
        let azure = json!({
            "endpoint": endpoint,
            "account_name": ACCOUNT.id,
            "account_key": ACCOUNT.secret,
        });
        // A key of its own, so that the client has no reason to ask anyone for a token.
        let key = json!({
            "gcs_base_url": endpoint, "disable_oauth": true, "client_email": "", "private_key": "", "private_key_id": "",
        });
        let google = json!({ "base_url": endpoint, "service_account_key": key.to_string() });
        let backends = [("s3", s3), ("az", azure), ("gs", google)]
            .map(|(name, options)| json!({
                "name": name,
                "url": format!("{name}://shares/{name}"),
                "options": options,
            }));
        let errors = check(backends.into()).await;
        let all_failed = errors.iter().all(|error| error.as_ref().is_some_and(|error| error.starts_with("list:")));
        (!all_failed).then_some(body)
    }));
    assert_eq!(
        believed.await.into_iter().flatten().collect::<Vec<_>>(),
        [""; 0]
    );
}

#[tokio::test]
async fn a_page_in_place_of_the_marker_does_not_make_a_backend_look_emptied() {
    let mock = Mock::start().await;
    let mut strew = Strew::builder()
        .set("backends.0", mock.backend("mock"))
        .start()
        .await;
    strew.stop().await;
    let marker = mock.shares().join("strew-marker");
    let answers: [(&str, Answer); 5] = [
        ("a login page", |_| web_page(200)),
        ("a redirect to a login page", |_| redirect(302, "/login")),
        ("a redirect to a missing page", |_| redirect(302, "/gone")),
        ("405", |_| reply(405, "")),
        // As `rclone serve webdav` answers when its provider fails.
        ("404 from a server that cannot look", |call| {
            reply(if call.method == "GET" { 404 } else { 405 }, "")
        }),
    ];
    let mut believed = Vec::new();
    for (name, answer) in answers {
        mock.answer_with(move |call| match call.uri.path() {
            "/login" => web_page(200),
            "/shares/strew-marker" if call.method == "GET" || call.method == "PROPFIND" => {
                answer(call)
            }
            _ => call.serve(),
        });
        let before = fs::read(&marker).unwrap();
        let _refused = strew.run(&["rebalance"]).await;
        if fs::read(&marker).ok() != Some(before) {
            believed.push(name);
        }
    }
    assert_eq!(believed, [""; 0]);
}

#[tokio::test]
async fn redirects_that_keep_the_request_are_followed() {
    let mock = Mock::start().await;
    let cdn = Mock::start().await;
    let root = mock.shares().parent().unwrap().to_owned();
    cdn.answer_with(
        move |call| match call.headers.contains_key("authorization") {
            true => reply(400, "credentials went to another server"),
            false => call.serve_from(&root),
        },
    );
    for (for_changes, for_reads) in [(307, 302), (308, 303)] {
        let cdn = cdn.endpoint();
        mock.answer_with(move |call| {
            let path = call.uri.path();
            match call.method.as_str() {
                "GET" => redirect(for_reads, &format!("{cdn}{path}?signature=1")),
                "PROPFIND" | "MKCOL" if !path.ends_with('/') => redirect(301, &format!("{path}/")),
                "PUT" | "DELETE" if call.uri.query().is_none() => {
                    redirect(for_changes, &format!("{path}?node=2"))
                }
                _ => call.serve(),
            }
        });
        assert_eq!(check_one(mock.backend("mock")).await, None);
    }

    let strew = Strew::builder()
        .set("backends.0", mock.backend("mock"))
        .set("coding.write_quorum", 3)
        .start()
        .await;
    let bucket = strew.bucket("redirected").await;
    bucket.put("object", &random(1, 256 * KIB)).await;
    strew.run(&["scrub"]).await.ok();
    assert_eq!(files(mock.shares().join("packs")).len(), 1);
}

#[tokio::test]
async fn the_pages_and_labels_of_sound_servers_are_no_failure() {
    let mock = Mock::start().await;
    mock.answer_with(|call| {
        let mut response = call.serve();
        // PHP labels everything as HTML, and Apache sends a page with its 201.
        response
            .headers_mut()
            .insert("content-type", "text/html; charset=UTF-8".parse().unwrap());
        match response.status().as_u16() {
            201 => web_page(201),
            204 => reply(200, "OK"),
            _ => response,
        }
    });
    assert_eq!(check_one(mock.backend("mock")).await, None);
}

#[tokio::test]
async fn client_options_take_effect() {
    let proxy = Mock::start().await;
    let server = Mock::start().await;
    proxy.answer_with(|call| {
        if call.headers["user-agent"] == "custom" {
            call.serve()
        } else {
            reply(400, "")
        }
    });
    server.answer_with(|_| reply(403, ""));
    let mut proxied = server.backend("proxied");
    proxied["options"]["proxy_url"] = proxy.endpoint().into();
    proxied["options"]["user_agent"] = "custom".into();
    proxied["options"]["connect_timeout"] = "5s".into();
    assert_eq!(check_one(proxied.clone()).await, None);
    proxied["options"]["proxy_excludes"] = "127.0.0.1".into();
    assert!(check_one(proxied).await.unwrap().contains("403"));

    // Another gateway stands in for a provider with a private certificate.
    let provider = Strew::builder().tls().start().await;
    Bucket::create(provider.s3_as(ADMIN), "shares").await;
    let backend = |name: &str| {
        let options = json!({
            "endpoint": provider.endpoint(),
            "access_key_id": ADMIN.id,
            "secret_access_key": ADMIN.secret,
        });
        json!({ "name": name, "url": format!("s3://shares/{name}"), "options": options })
    };
    let mut trusting = backend("trusting");
    trusting["ca_file"] = json!(provider.ca_file());
    let mut careless = backend("careless");
    careless["options"]["allow_invalid_certificates"] = true.into();
    let errors = check(vec![trusting, careless, backend("wary")]).await;
    assert_eq!(errors[..2], [None, None]);
    assert!(
        errors[2].as_ref().unwrap().contains("certificate"),
        "{errors:?}"
    );
}
