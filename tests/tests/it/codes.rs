//! `strew codes`, in a folder with no configuration, and pools with other codes than the default.

use serde_json::{Value, json};
use strew_tests::{MIB, Output, Strew, binary, command, files, random, run};

const PAPER: &str = "000111\n001110\n010011\n010101\n010110\n100011\n111010\n";

async fn codes(arguments: &str, matrix: &str) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("matrix.txt"), matrix).unwrap();
    let mut strew = command(binary(), folder.path());
    strew
        .arg("codes")
        .args(arguments.split(' '))
        .stdin(std::fs::File::open(folder.path().join("matrix.txt")).unwrap());
    run(strew).await
}

/// The rows that a reported schedule computes.
fn rows(schedule: &Value, inputs: usize) -> Vec<String> {
    let steps: Vec<[usize; 2]> = serde_json::from_value(schedule["steps"].clone()).unwrap();
    let outputs: Vec<usize> = serde_json::from_value(schedule["outputs"].clone()).unwrap();
    let mut values: Vec<u64> = (0..inputs).rev().map(|bit| 1 << bit).collect();
    steps
        .into_iter()
        .for_each(|[a, b]| values.push(values[a] ^ values[b]));
    outputs
        .into_iter()
        .map(|output| format!("{:0inputs$b}", values[output]))
        .collect()
}

#[tokio::test]
async fn show_gives_the_matrix_and_its_schedules() {
    let code = codes("show 2 3 --json", "").await.json();
    let shares: Vec<Vec<String>> = serde_json::from_value(code["shares"].clone()).unwrap();
    assert_eq!(
        (shares.len(), &code["privacy"], &code["decode"][1]["from"]),
        (3, &json!(1), &json!([0, 2]))
    );
    assert_eq!(rows(&code["encode"], 4), shares.concat());
    assert!(
        codes("show 2 3", "")
            .await
            .ok()
            .contains(&shares[2].join(" "))
    );
    assert_eq!(
        codes("show 4 6 --privacy 3 --json", "").await.json()["privacy"],
        3
    );
    assert_eq!(
        codes("show 52 60 --family reed-solomon --json", "")
            .await
            .json()["privacy"],
        0
    );
    assert!(codes("show", "").await.ok().contains("6-of-9"));
}

#[tokio::test]
async fn show_lists_a_code_for_every_shape_of_up_to_16_shares() {
    let listed = codes("show --json", "").await.json();
    let listed = listed.as_array().unwrap();
    for (k, n) in (3..=16).flat_map(|n| (2..n).map(move |k| (k, n))) {
        let same_shape = |code: &&Value| code["k"] == k && code["n"] == n;
        let code = listed.iter().find(same_shape).unwrap();
        let shares: Vec<Vec<String>> = serde_json::from_value(code["shares"].clone()).unwrap();
        assert_eq!(rows(&code["encode"], shares[0][0].len()), shares.concat());
    }
}

#[tokio::test]
async fn show_gives_every_decode_up_to_12_shares_and_a_sample_beyond() {
    for (shape, shown, sets) in [("5 8", 56, 56), ("3 12", 220, 220), ("8 16", 64, 12_870)] {
        let code = codes(&format!("show {shape} --json"), "").await.json();
        assert_eq!(code["decode"].as_array().unwrap().len(), shown);
        assert_eq!(code["share_sets"], sets);
    }
    let text = codes("show 10 14 --privacy 9", "").await;
    assert!(text.ok().contains("over 64 of 1001 sets of shares"));
}

#[tokio::test]
async fn search_and_bench_take_wide_shapes() {
    let code = codes("search 14 16 --effort 1 --json", "").await.json();
    let shares: Vec<Vec<String>> = serde_json::from_value(code["shares"].clone()).unwrap();
    assert_eq!(rows(&code["encode"], 56), shares.concat());
    let speed = codes("bench 10 14 --json", "").await.json();
    assert!(speed["decode_gb_per_s"].as_f64().unwrap() > 0.0);
}

#[tokio::test]
async fn schedule_finds_the_minimum_for_the_papers_matrix() {
    let schedule = codes("schedule matrix.txt --json", PAPER).await.json();
    assert_eq!(
        (
            schedule["steps"].as_array().unwrap().len(),
            &schedule["optimal"]
        ),
        (11, &json!(true))
    );
    assert_eq!(rows(&schedule, 6), Vec::from_iter(PAPER.lines()));
    assert!(
        codes("schedule -", PAPER)
            .await
            .ok()
            .starts_with("11 XORs (15 plain), optimal\n")
    );
}

#[tokio::test]
async fn search_reports_progress_apart_from_its_result() {
    let output = codes("search 5 6 --form paper --effort 1 --json", "").await;
    assert!(
        output
            .stderr
            .contains("5-of-6, 1 row a share, round 1 of 1"),
        "{output:?}"
    );
    let code = output.json();
    assert_eq!(
        (
            &code["privacy"],
            code["encode"]["steps"].as_array().unwrap().len()
        ),
        (&json!(2), 8)
    );
}

#[tokio::test]
async fn bench_reports_both_directions() {
    let speed = codes("bench 4 6 --share-size 1000 --threads 2 --json", "")
        .await
        .json();
    assert_eq!(
        (&speed["share_size"], &speed["threads"]),
        (&json!(1152), &json!(2))
    );
    assert!(
        ["encode_gb_per_s", "decode_gb_per_s"]
            .iter()
            .all(|figure| speed[figure].as_f64().unwrap() > 0.0)
    );
}

#[tokio::test]
async fn refusals_name_the_cause() {
    for (arguments, cause) in [
        ("schedule matrix.txt", "matrix.txt: line 3: found 'x'"),
        ("schedule absent.txt", "absent.txt"),
        ("schedule /dev/zero", "at most 1024 KiB"),
        ("show 3 3", "no 3-of-3 code"),
        ("show 3", "<N>"),
        ("show 52 60", "reed-solomon"),
        ("show 2 3 --privacy 2", "at most 1"),
        ("search 2 3 --form paper", "k of at least 4"),
        ("search 2 3 --extended", "cannot be used with"),
        ("show 10 17", "at most 16 shares"),
        ("bench", "<K>"),
        ("bench 2 3 --threads 0", "1 to 1024 threads"),
        ("bench 2 3 --share-size 1TiB", "8 GiB"),
    ] {
        codes(arguments, "110\n011\n1x1\n").await.fails(cause);
    }
}

#[tokio::test]
async fn wide_and_private_pools_survive_all_the_losses_they_should() {
    let pools = [
        ("reed-solomon", 8, 12, 0),
        ("reed-solomon", 52, 60, 0),
        ("ppc", 6, 9, 2),
        ("ppc", 5, 7, 4),
        ("ppc", 10, 14, 2),
        ("ppc", 14, 16, 13),
    ];
    let survives = async |(family, k, n, privacy): (&str, usize, usize, usize)| {
        let setup = Strew::builder()
            .folders(k, n)
            .set("coding.family", family)
            .set("coding.privacy", privacy);
        let mut strew = setup.set("cache.size", "0").start().await;
        let bucket = strew.bucket("wide").await;
        let data = random(n as u64, MIB + 1);
        bucket.put("object", &data).await;
        strew.stop().await;
        // The first shares of Reed-Solomon are the blocks themselves, and must be ciphertext all
        // the same.
        for share in (0..n).flat_map(|index| files(strew.backend(index).join("packs"))) {
            assert!(
                !std::fs::read(share)
                    .unwrap()
                    .windows(16)
                    .any(|window| window == &data[..16])
            );
        }
        (0..n - k).for_each(|index| strew.unplug(index));
        strew.serve().await;
        bucket.expect("object", &data).await;
    };
    futures::future::join_all(pools.map(&survives)).await;
}
