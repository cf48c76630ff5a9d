//! The first run, and all that must stop a start.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::json;
use strew_tests::{Bucket, Key, Process, Strew, eventually, files};

#[tokio::test]
async fn serve_alone_makes_a_private_working_store() {
    let strew = Strew::builder().write();
    fs::remove_file(strew.path("strew.toml")).unwrap();
    strew
        .run(&["serve", "--config", "mistyped.toml"])
        .await
        .fails("there is no mistyped.toml");
    let taken = std::net::TcpListener::bind(strew.address()).unwrap();
    strew
        .run(&["serve", "--listen", &strew.address()])
        .await
        .fails("cannot listen");
    assert_eq!(files(strew.path("")).len(), 0);
    drop(taken);

    let _gateway = Process::spawn(
        strew.command(&["serve", "--listen", &strew.address()]),
        &strew.path("strew.log"),
    );
    eventually("it serves", async || {
        strew.log().contains("Strew is serving")
    })
    .await;
    for private in ["strew.toml", "strew-master.key", "strew-data"] {
        assert_eq!(
            fs::metadata(strew.path(private))
                .unwrap()
                .permissions()
                .mode()
                & 0o077,
            0,
            "{private}"
        );
    }
    // The lines that the first `serve` tells its user to paste.
    let exports: String = strew
        .log()
        .lines()
        .filter(|line| line.contains("export "))
        .map(|line| format!("{line}\n"))
        .collect();
    let mut shell = strew_tests::command("sh", &strew.path(""));
    shell.args([
        "-c",
        &format!("{exports}echo $AWS_ACCESS_KEY_ID $AWS_SECRET_ACCESS_KEY"),
    ]);
    let (id, secret) = strew_tests::run(shell)
        .await
        .ok()
        .leak()
        .trim()
        .split_once(' ')
        .unwrap();
    assert!(strew.log().contains(&strew.endpoint()) && !strew.log().contains(secret));
    let bucket = Bucket::create(
        strew.s3_as(Key {
            id,
            secret,
            user: "",
        }),
        "hello",
    )
    .await;
    bucket.put("world", b"!").await;
    bucket.expect("world", b"!").await;
    assert!(
        strew
            .run(&["status"])
            .await
            .ok()
            .contains("survives the loss of 1 more backend")
    );
}

#[tokio::test]
async fn a_wrong_or_missing_key_stops_everything() {
    let strew = Strew::builder().write();
    let stranger = Strew::builder().write();
    strew.run(&["serve"]).await.fails("strew init");
    tokio::join!(strew.run(&["init"]), stranger.run(&["init"]))
        .0
        .ok();
    let key = fs::read_to_string(strew.key_file()).unwrap();
    strew.run(&["init"]).await.fails("already");
    assert_eq!(fs::read_to_string(strew.key_file()).unwrap(), key);

    // On a new host, `init` must leave no new key where the operator's copy belongs.
    let heir = strew.other_host();
    fs::remove_file(heir.key_file()).unwrap();
    heir.run(&["init"]).await.fails("recover");
    heir.run(&["recover"]).await.fails("put your copy there");

    for host in [&strew, &heir] {
        fs::copy(stranger.key_file(), host.key_file()).unwrap();
    }
    strew.run(&["serve"]).await.fails("master key");
    strew.run(&["gc"]).await.fails("master key");
    heir.run(&["recover"]).await.fails("master key");
    fs::write(strew.key_file(), &key[..20]).unwrap();
    strew.run(&["serve"]).await.fails("strew-master.key");

    let windows = format!("\u{feff}{}", key.replace('\n', "\r\n"));
    fs::write(
        strew.key_file(),
        windows
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    strew.run(&["status"]).await.ok();
}

#[tokio::test]
async fn a_bad_configuration_is_refused_before_anything_is_made() {
    // Every address is a closed port of this host, the metadata service's too, in case a refusal is
    // missing.
    let closed = format!("http://127.0.0.1:{}", strew_tests::free_port());
    let s3 = |mut options: serde_json::Value| {
        options["endpoint"] = json!(closed);
        options["metadata_endpoint"] = json!(closed);
        json!({ "name": "cloud", "url": "s3://bucket", "options": options })
    };
    let options = json!({
        "account_name": "me",
        "endpoint": closed,
        "msi_endpoint": closed,
        "use_azure_cli": false,
    });
    for (key, value, cause) in [
        ("cahce", json!({ "size": "0" }), "`cahce`"),
        ("backends.1.qouta", json!("1GiB"), "`qouta`"),
        ("coding.needed", json!(3), "coding.needed"),
        ("backends.0", s3(json!({})), "instance_role"),
        (
            "backends.0",
            json!({ "name": "cloud", "url": "az://container", "options": options }),
            "instance_role",
        ),
        (
            "backends.0",
            s3(json!({ "access_key_id": "a", "secret_acces_key": "hunter2" })),
            "`secret_acces_key`",
        ),
        (
            "backends.0",
            s3(json!({ "access_key_id": "a\n", "secret_access_key": "hunter2" })),
            "line break",
        ),
    ] {
        let strew = Strew::builder().set(key, value).write();
        let init = strew.run(&["init"]).await;
        init.fails(cause);
        assert!(!init.stderr.contains("hunter2"), "{init:?}");
        assert_eq!(files(strew.path("")), [strew.path("strew.toml")]);
    }
}

#[tokio::test]
async fn paths_follow_the_file_and_variables_override_it() {
    let strew = Strew::builder()
        .folders(2, 4)
        .env("STREW_CODING__NEEDED", "3")
        .write();
    let mut init = strew.command(&["init", "--json", "--config", "../strew.toml"]);
    fs::create_dir(strew.path("elsewhere")).unwrap();
    init.current_dir(strew.path("elsewhere"));
    assert_eq!(strew_tests::run(init).await.json()["needed"], 3);
    assert!(
        strew.key_file().exists()
            && strew.backend(3).exists()
            && files(strew.path("elsewhere")).is_empty()
    );
}

#[tokio::test]
async fn completions_and_manual_pages_cover_the_commands() {
    let strew = Strew::builder().write();
    assert!(
        strew
            .run(&["completions", "bash"])
            .await
            .ok()
            .contains("--accept-gap")
    );
    strew.run(&["man", "pages"]).await.ok();
    assert!(
        fs::read_to_string(strew.path("pages/strew-backends-check.1"))
            .unwrap()
            .contains("create")
    );
}

/// Earlier versions of SQLite can corrupt a WAL database that several processes write to, as a
/// gateway and its commands do.
#[tokio::test]
async fn the_catalog_is_written_by_a_sqlite_without_the_wal_reset_bug() {
    let mut strew = Strew::start().await;
    strew.stop().await;
    // The file's header names the version of the library that last wrote it.
    let catalog = fs::read(strew.data_dir().join("catalog.db")).unwrap();
    let version = u32::from_be_bytes(catalog[96..100].try_into().unwrap());
    assert!(version >= 3_051_003, "{version}");
}
