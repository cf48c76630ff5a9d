//! The configuration and the master key are written through a symbolic link, which stays.

use std::{fs, os::unix::fs::symlink};

use strew_tests::{Process, Strew, eventually};

/// Makes `name` a chain of two links, which ends at a missing file in the folder `vault`.
fn link_into_vault(strew: &Strew, name: &str) {
    fs::create_dir_all(strew.path("vault")).unwrap();
    symlink(format!("vault/{name}.link"), strew.path(name)).unwrap();
    symlink(name, strew.path(format!("vault/{name}.link"))).unwrap();
}

#[track_caller]
fn assert_link(strew: &Strew, name: &str, has_target: bool) {
    assert!(strew.path(name).is_symlink(), "{name} is no link any more");
    assert_eq!(strew.path("vault").join(name).is_file(), has_target);
}

#[tokio::test]
async fn the_first_serve_writes_through_links() {
    let strew = Strew::builder().write();
    fs::remove_file(strew.path("strew.toml")).unwrap();
    link_into_vault(&strew, "strew.toml");
    link_into_vault(&strew, "strew-master.key");
    let serve = ["serve", "--listen", &strew.address()];

    let taken = std::net::TcpListener::bind(strew.address()).unwrap();
    strew.run(&serve).await.fails("cannot listen");
    assert_link(&strew, "strew.toml", false);
    drop(taken);

    let mut gateway = Process::spawn(strew.command(&serve), &strew.path("strew.log"));
    eventually("it serves", async || {
        assert_eq!(gateway.exited(), None);
        strew.log().contains("Strew is serving")
    })
    .await;
    assert_link(&strew, "strew.toml", true);
    assert_link(&strew, "strew-master.key", true);
}

#[tokio::test]
async fn an_init_that_is_refused_removes_its_key_and_not_the_link() {
    let strew = Strew::builder().write();
    strew.run(&["init"]).await.ok();
    let heir = strew.other_host();
    fs::remove_file(heir.key_file()).unwrap();
    link_into_vault(&heir, "strew-master.key");
    heir.run(&["init"]).await.fails("recover");
    assert_link(&heir, "strew-master.key", false);

    fs::copy(strew.key_file(), heir.key_file()).unwrap();
    heir.run(&["init"]).await.fails("recover");
    assert_link(&heir, "strew-master.key", true);
}

#[tokio::test]
async fn no_key_is_written_to_a_disk_that_is_not_mounted() {
    let strew = Strew::builder().write();
    symlink("unmounted/keys/master.key", strew.key_file()).unwrap();
    strew.run(&["init"]).await.fails("does not exist");
    assert!(strew.key_file().is_symlink() && !strew.path("unmounted").exists());
}
