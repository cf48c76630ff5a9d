//! What WebDAV servers are asked, and what `strew backends check` makes of their limits.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use strew_tests::{Bucket, KIB, Kind, MIB, Mock, Provider, Strew, files, random, reply};

const PACKS: usize = 24;

/// Stores [`PACKS`] packs.
async fn fill(strew: &Strew) -> Bucket {
    let bucket = strew.bucket("dav").await;
    for seed in 0..PACKS as u64 {
        bucket
            .put(&seed.to_string(), &random(seed, 300 * KIB))
            .await;
    }
    bucket
}

/// Asserts that a quick scrub finds a share that is cut short, which takes a whole listing.
async fn expect_scrub_to_find_damage(strew: &Strew, packs: &Path) {
    fs::write(&files(packs)[0], "cut").unwrap();
    let scrub = strew.run(&["scrub", "--quick", "--json"]).await;
    assert_eq!(scrub.json()["bad_shares"]["dav"], 1, "{scrub:?}");
}

#[tokio::test]
async fn check_fails_an_nginx_that_cannot_hold_a_share() {
    let nginx = Provider::start(Kind::Nginx).await;
    let setup = Strew::builder().set("backends.0", nginx.backend("dav"));
    let check = setup.write().run(&["backends", "check"]).await;
    assert_eq!(check.code, Some(3), "{check:?}");
    assert!(check.stdout.contains("client_max_body_size"), "{check:?}");
    assert_eq!(files(nginx.shares()).len(), 0);
}

#[tokio::test]
async fn check_needs_subfolders_and_room_for_eight_mebibytes() {
    let mock = Mock::start().await;
    let strew = Strew::builder()
        .set("backends.0", mock.backend("dav"))
        .write();
    mock.answer_with(|call| match call.method.as_str() {
        "MKCOL" => reply(403, ""),
        _ => call.serve(),
    });
    strew.run(&["backends", "check"]).await.fails("permission");
    mock.answer_with(|call| match call.body.len() > 8 * MIB {
        true => reply(413, ""),
        false => call.serve(),
    });
    strew
        .run(&["backends", "check"])
        .await
        .fails("full-size share");
}

#[tokio::test]
async fn apache_and_nginx_get_each_request_once() {
    for kind in [Kind::Apache, Kind::RoomyNginx] {
        let server = Provider::start(kind).await;
        let setup = Strew::builder().set("backends.0", server.backend("dav"));
        let mut strew = setup.start().await;
        fill(&strew).await;
        strew.stop().await;
        let requests = server.requests();
        let count = |start: &str| requests.iter().filter(|it| it.starts_with(start)).count();
        assert_eq!(count("PUT /shares/dav/packs/"), PACKS, "{requests:#?}");
        assert!(
            count("MKCOL /shares/dav/packs/") <= PACKS + 2,
            "{requests:#?}"
        );
        assert!(count("MKCOL /shares/dav/journal") <= 2, "{requests:#?}");

        // Both refuse a deep listing, so each folder takes a request.
        let packs = server.shares().join("dav/packs");
        expect_scrub_to_find_damage(&strew, &packs).await;
        let requests = &server.requests()[requests.len()..];
        let is_listing = |it: &&String| it.starts_with("PROPFIND /shares/dav/packs");
        let folders = fs::read_dir(packs).unwrap().count();
        assert_eq!(requests.iter().filter(is_listing).count(), folders + 2);
    }
}

#[tokio::test]
async fn a_scrub_lists_all_packs_at_once_unless_the_server_stops_at_the_first_level() {
    for goes_deep in [true, false] {
        let mock = Mock::start().await;
        let setup = Strew::builder().set("backends.0", mock.backend("dav"));
        let mut strew = setup.start().await;
        fill(&strew).await;
        strew.stop().await;
        let listings = Arc::new(Mutex::new(0));
        let counter = listings.clone();
        mock.answer_with(move |call| {
            *counter.lock().unwrap() += usize::from(call.is("PROPFIND", "/packs"));
            let mut call = call.clone();
            if !goes_deep && call.headers.get("depth").is_some_and(|it| it == "infinity") {
                call.headers.insert("depth", 1.into());
            }
            call.serve()
        });
        let packs = mock.shares().join("packs");
        expect_scrub_to_find_damage(&strew, &packs).await;
        let folders = fs::read_dir(packs).unwrap().count();
        let expected = if goes_deep { 2 } else { folders + 2 };
        assert_eq!(*listings.lock().unwrap(), expected);
    }
}
