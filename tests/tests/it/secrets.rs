//! Secrets that others can read or guess are warned of.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use serde_json::json;
use strew_tests::{ALICE, Strew, eventually};

fn chmod(strew: &Strew, name: &str, mode: u32) {
    fs::set_permissions(strew.path(name), Permissions::from_mode(mode)).unwrap();
}

/// Asserts which files `strew backends check` calls readable.
async fn assert_exposed(strew: &Strew, names: &[&str]) {
    let said = strew.run(&["backends", "check"]).await.stderr;
    assert_eq!(said.matches("can read").count(), names.len(), "{said}");
    assert!(names.iter().all(|name| said.contains(name)), "{said}");
}

#[tokio::test]
async fn a_readable_configuration_is_warned_of_at_the_start_and_at_a_reload() {
    let mut strew = Strew::builder().write();
    chmod(&strew, "strew.toml", 0o644);
    let init = strew.run(&["init", "--json"]).await;
    assert!(init.stderr.contains("can read strew.toml"), "{init:?}");
    init.json_with_status(0);

    strew.serve().await;
    let warnings = || strew.log().matches("can read strew.toml").count();
    eventually("serve warns", async || warnings() == 1).await;
    assert!(strew.reload().await);
    assert_eq!(warnings(), 2);
    // This is the mode that the Debian package gives the file.
    chmod(&strew, "strew.toml", 0o640);
    assert!(strew.reload().await);
    assert_eq!(warnings(), 2);
    assert!(!strew.log().contains(ALICE.secret) && !strew.log().contains("easy to guess"));
}

#[tokio::test]
async fn only_the_files_that_hold_secrets_are_warned_of() {
    let keys = json!([
        { "id": "a", "user": { "file": "user" }, "secret": { "file": "alice.secret" } },
        { "id": "b", "user": "b", "secret": { "env": "SECRET" } },
    ]);
    let setup = Strew::builder().tls().set("access_keys", keys);
    let mut strew = setup.env("SECRET", ALICE.secret).write();
    fs::write(strew.path("user"), "alice").unwrap();
    fs::write(strew.path("alice.secret"), ALICE.secret).unwrap();
    strew.run(&["init"]).await.ok();
    let secret_files = ["alice.secret", "key.pem", "strew-master.key"];
    for name in ["strew.toml", "user", "cert.pem"]
        .iter()
        .chain(&secret_files)
    {
        chmod(&strew, name, 0o644);
    }
    assert_exposed(&strew, &secret_files).await;
    for name in secret_files {
        chmod(&strew, name, 0o600);
    }
    assert_exposed(&strew, &[]).await;

    let closed = format!("127.0.0.1:{}", strew_tests::free_port());
    let backend =
        |options| json!({ "name": "b0", "url": format!("http://{closed}/a"), "options": options });
    let by_variable = json!({ "username": "me", "password": { "env": "SECRET" } });
    strew.configure(|setup| setup.set("backends.0", backend(by_variable)));
    assert_exposed(&strew, &[]).await;
    strew.configure(|setup| setup.set("backends.0.options.password", "sesame"));
    assert_exposed(&strew, &["strew.toml"]).await;
}

#[tokio::test]
async fn a_weak_secret_is_warned_of_and_never_quoted() {
    let setup = Strew::builder()
        .push(
            "access_keys",
            json!({ "id": "phone", "secret": "hunter2", "user": "a" }),
        )
        .push(
            "access_keys",
            json!({ "id": "sesame", "secret": "sesame", "user": "a" }),
        );
    let strew = setup.start().await;
    let warnings = async || strew.log().matches("easy to guess").count() == 2;
    eventually("serve warns", warnings).await;
    for said in [strew.log(), strew.run(&["status"]).await.stderr] {
        assert!(
            said.contains("`phone`") && said.contains("access_keys[4]"),
            "{said}"
        );
        assert!(
            !said.contains("hunter2") && !said.contains("sesame"),
            "{said}"
        );
    }
}
