use std::fs::{self, File};

use strew_tests::{KIB, MIB, Strew, random, run, size_of_folder};

use super::{Machine, client};

fn inserted(body: &[u8], at: usize) -> Vec<u8> {
    [&body[..at], b"8 bytes.", &body[at..]].concat()
}

#[tokio::test]
async fn an_insertion_in_64_mib_moves_under_one_percent_each_way() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("big").await;
    let machine = Machine::new(&strew).await;
    let old = random(1, 64 * MIB);
    machine.write("image", &old);
    assert!(
        machine
            .moves("cp image strew://big/ --cache-dir sender")
            .await
            > old.len()
    );
    assert!(
        machine
            .moves("cp strew://big/image first --cache-dir receiver")
            .await
            > old.len()
    );

    let new = inserted(&old, 20_000_001);
    machine.write("image", &new);
    let up = machine
        .moves("cp image strew://big/ --cache-dir sender")
        .await;
    fs::remove_file(machine.path("first")).unwrap();
    let down = machine
        .moves("cp strew://big/image second --cache-dir receiver")
        .await;
    println!("moved {up} bytes up and {down} down");
    assert!(
        up < new.len() / 100 && down < new.len() / 100,
        "{up} up, {down} down"
    );
    machine.expect("second", &new);
    bucket.expect("image", &new).await;
}

#[tokio::test]
async fn a_file_larger_than_the_cache_is_still_updated_by_delta() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("big").await;
    let machine = Machine::new(&strew).await;
    let old = random(2, 6 * MIB);
    bucket.put("image", &old).await;
    machine
        .moves("cp strew://big/image . --cache-size 1MiB")
        .await;

    // Someone else changes the object, and then this machine does.
    let theirs = inserted(&old, MIB);
    bucket.put("image", &theirs).await;
    assert!(
        machine
            .moves("cp strew://big/image . --cache-size 1MiB")
            .await
            < MIB
    );
    machine.expect("image", &theirs);
    bucket.put("image", &old).await;
    let mine = inserted(&theirs, 5 * MIB);
    machine.write("image", &mine);
    assert!(
        machine
            .moves("cp image strew://big/image --cache-size 1MiB")
            .await
            < 2 * MIB
    );
    assert!(
        machine
            .moves("cp image strew://big/renamed --cache-size 1MiB")
            .await
            < 64 * KIB
    );
    assert!(size_of_folder(machine.path(".cache")) <= MIB as u64);

    for key in ["image", "renamed"] {
        bucket.expect(key, &mine).await;
        bucket.delete(key).await;
    }
    assert!(
        machine
            .moves("cp image strew://big/image --cache-size 1MiB")
            .await
            > mine.len()
    );
    bucket.expect("image", &mine).await;
}

#[tokio::test]
async fn transfers_resume_within_a_run_and_across_runs() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("flaky").await;
    let machine = Machine::new(&strew).await;
    let [retried, resumed] = [3, 4].map(|seed| random(seed, 6 * MIB));
    let cut = || machine.line.break_after(4 * MIB as u64);
    machine.write("retried", &retried);
    machine.write("resumed", &resumed);

    cut();
    assert!(
        machine
            .moves("cp retried strew://flaky --cache-size 0")
            .await
            < 9 * MIB
    );
    cut();
    assert!(
        machine
            .moves("cp strew://flaky/retried copy --cache-size 0")
            .await
            < 9 * MIB
    );
    machine.expect("copy", &retried);

    cut();
    machine
        .run("cp resumed strew://flaky --retries 0")
        .await
        .fails("1 file failed");
    assert_eq!(bucket.keys().await, ["retried"]);
    assert!(machine.moves("cp resumed strew://flaky").await < 5 * MIB);
    cut();
    machine
        .run("cp strew://flaky/resumed copy --retries 0 --cache-dir small --cache-size 1MiB")
        .await
        .fails("1 file failed");
    machine.expect("copy", &retried);
    assert!(
        machine
            .moves("cp strew://flaky/resumed copy --cache-dir small --cache-size 1MiB")
            .await
            < 5 * MIB
    );
    machine.expect("copy", &resumed);
    assert!(!machine.files("").iter().any(|name| name.ends_with(".part")));

    // An upload of what the file no longer holds is not resumed.
    machine.write("changed", random(5, 6 * MIB));
    cut();
    machine
        .run("cp changed strew://flaky --retries 0")
        .await
        .fails("1 file failed");
    machine.write("changed", random(6, 6 * MIB));
    machine.moves("cp changed strew://flaky").await;
    bucket.expect("changed", &random(6, 6 * MIB)).await;
}

#[tokio::test]
async fn a_damaged_cache_costs_traffic_and_never_a_wrong_byte() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("sound").await;
    let machine = Machine::new(&strew).await;
    let body = random(7, MIB);
    bucket.put("file", &body).await;
    for (round, stride) in [100_003, 4099, 61].into_iter().enumerate() {
        machine
            .moves(&format!("cp strew://sound/file {round} --cache-dir cache"))
            .await;
        machine.expect(&round.to_string(), &body);
        let database = machine.path("cache/chunks-1.sqlite");
        let mut bytes = fs::read(&database).unwrap_or_default();
        bytes
            .iter_mut()
            .skip(stride)
            .step_by(stride)
            .for_each(|byte| *byte ^= 0x10);
        fs::write(database, bytes).unwrap();
        machine
            .moves(&format!(
                "cp {round} strew://sound/{round} --cache-dir cache"
            ))
            .await;
        bucket.expect(&round.to_string(), &body).await;
    }
}

#[tokio::test]
async fn pipes_copies_and_mistakes() {
    let strew = Strew::start().await;
    let bucket = strew.bucket("misc").await;
    let machine = Machine::new(&strew).await;
    machine.write("in", "piped");
    let mut piped = machine.command("cp - strew://misc/a%20b?#");
    piped.stdin(File::open(machine.path("in")).unwrap());
    run(piped).await.ok();
    machine
        .run("cp strew://misc/a%20b?# strew://misc/dir/")
        .await
        .ok();
    assert_eq!(bucket.keys().await, ["a%20b?#", "dir/a%20b?#"]);
    assert_eq!(
        machine.run("cp strew://misc/dir/a%20b?# -").await.ok(),
        "piped"
    );

    for (line, cause) in [
        ("cp strew://misc/absent out", "the key does not exist"),
        ("cp in strew://absent/in", "the bucket does not exist"),
        ("cp absent strew://misc", "cannot read absent"),
        ("cp . strew://misc", "use --recursive"),
        ("cp in out", "must be an address"),
        (
            "cp strew://misc/dir/a%20b?# s3://misc/in",
            "strew://bucket/key",
        ),
        ("cp - strew://misc/", "a name"),
    ] {
        machine.run(line).await.fails(cause);
    }
    let mut wrong = machine.command("ls");
    wrong.env("AWS_SECRET_ACCESS_KEY", "not the secret");
    run(wrong).await.fails("the key id or the secret is wrong");
    assert!(!machine.path("out").exists());
}

#[tokio::test]
async fn a_private_authority_is_trusted_only_when_named() {
    let strew = Strew::builder().tls().start().await;
    strew.bucket("secure").await;
    let ls = || {
        client(
            strew_tests::binary(),
            &strew,
            &strew.endpoint(),
            &["ls", "--retries", "0"],
        )
    };
    run(ls()).await.fails("certificate");
    let mut trusting = ls();
    trusting.env("AWS_CA_BUNDLE", strew.ca_file());
    assert!(run(trusting).await.ok().ends_with(" secure\n"));
}
