use std::{fs, os::unix::fs::symlink};

use serde_json::json;
use strew_tests::{KIB, Strew, random};

use super::{Api, Expect, Machine};

impl Machine<'_> {
    /// Files copied, deleted and unchanged.
    async fn sync(&self, arguments: &str) -> [u64; 3] {
        let output = self.run(&format!("sync --json {arguments}")).await;
        output.ok();
        ["copied", "deleted", "unchanged"].map(|count| output.json()[count].as_u64().unwrap())
    }
}

#[tokio::test]
async fn only_what_differs_is_copied_and_deleting_is_asked_for() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("home").await;
    let machine = Machine::new(&strew).await;
    let repetitive = [vec![0; 900 * KIB], random(1, 100 * KIB).into()].concat();
    for (name, content) in [
        ("a.txt", &b"one"[..]),
        ("deep/é r/b", &repetitive),
        ("empty", b""),
        ("same", b"same"),
    ] {
        machine.write(&format!("here/{name}"), content);
    }
    tokio::join!(
        bucket.put("docs/same", b"same"),
        bucket.put("docs2/apart", b"x"),
        bucket.put("docs/folder/", b"")
    );
    assert_eq!(machine.sync("here strew://home/docs").await, [3, 0, 1]);
    assert_eq!(
        machine
            .sync("strew://home/docs there --cache-dir other")
            .await,
        [4, 0, 0]
    );
    assert_eq!(machine.files("there"), machine.files("here"));
    machine.expect("there/deep/é r/b", &repetitive);
    let modified = |name| machine.path(name).metadata().unwrap().modified().unwrap();
    assert_eq!(modified("there/a.txt"), modified("here/a.txt"));
    for both in [
        "here strew://home/docs/",
        "there strew://home/docs",
        "strew://home/docs there",
    ] {
        assert_eq!(machine.sync(both).await, [0, 0, 4]);
    }

    machine.write("here/a.txt", "two");
    fs::remove_dir_all(machine.path("here/deep")).unwrap();
    assert_eq!(
        machine
            .sync("here strew://home/docs --delete --dry-run")
            .await,
        [1, 1, 2]
    );
    assert_eq!(machine.sync("here strew://home/docs").await, [1, 0, 2]);
    assert_eq!(
        machine.sync("here strew://home/docs --delete").await,
        [0, 1, 3]
    );
    assert_eq!(
        machine.sync("strew://home/docs there --delete").await,
        [1, 1, 2]
    );
    machine.expect("there/a.txt", "two");
    assert!(!machine.path("there/deep").exists());
    machine
        .run("sync strew://home/dosc there --delete")
        .await
        .fails("is empty");

    assert_eq!(
        machine.sync("strew://home/docs strew://home/copy").await,
        [3, 0, 0]
    );
    assert_eq!(
        machine.sync("strew://home/docs strew://home/copy").await,
        [0, 0, 3]
    );
    machine.run("cp -r strew://home/copy again").await.ok();
    assert_eq!(machine.files("again"), ["a.txt", "empty", "same"]);

    let names = |listing: String| {
        listing
            .lines()
            .map(|line| line[35..].to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(names(machine.run("ls").await.ok()), ["home"]);
    assert_eq!(
        names(machine.run("ls strew://home").await.ok()),
        ["copy/", "docs/", "docs2/"]
    );
    let listed = machine.run("ls -r --json strew://home/copy").await.json();
    assert_eq!(
        [
            &listed["objects"][0]["key"],
            &listed["objects"][0]["content_type"]
        ],
        [&json!("copy/a.txt"), &json!("text/plain")]
    );
}

#[tokio::test]
async fn no_key_writes_outside_the_folder() {
    let strew = Strew::start().await;
    let api = Api::new(&strew).await;
    let machine = Machine::new(&strew).await;
    strew.bucket("keys").await;
    machine.write("outside/kept", "kept");
    machine.write("target/extra", "extra");
    symlink("../outside", machine.path("target/linked")).unwrap();
    symlink("../outside/kept", machine.path("target/alias")).unwrap();
    let absolute = machine.path("outside/absolute").display().to_string();
    let keys = [
        "../outside/up",
        "a/../../outside/kept",
        &absolute,
        "linked/through",
        "alias",
        "fine\x1b[2J",
        "a/..",
    ];
    let put = |key: &str| {
        api.put(
            &format!("/buckets/keys/objects/{}", key.replace('/', "%2F")),
            "new",
        )
        .gives(200)
    };
    futures::future::join_all(keys.map(put)).await;

    let output = machine.run("sync strew://keys target --delete").await;
    output.fails("5 files failed, so nothing was deleted");
    assert!(!(output.stdout + &machine.run("ls strew://keys").await.ok()).contains('\x1b'));
    machine
        .run("cp -r strew://keys target")
        .await
        .fails("5 files failed");
    machine
        .run("cp strew://keys/a/.. target")
        .await
        .fails("cannot be the name of a file");
    assert_eq!(machine.files("target"), ["alias", "extra", "fine\x1b[2J"]);
    assert_eq!(machine.files("outside"), ["kept"]);
    machine.expect("outside/kept", "kept");

    // Nor does an upload follow a link out.
    assert_eq!(machine.sync("target strew://keys/back").await, [3, 0, 0]);
}
