//! One store of small objects, measured at a tenth of its size and at its full size, each time in a
//! new process.

use std::{
    fs,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::rounds::rounds;
use crate::{
    arguments::Medium,
    bench::Bench,
    data,
    load::{Set, drive},
    process::peak_memory,
    report::{comparison, median, table, thousands},
    strew::{Settings, Strew},
};

const SET: Set = Set {
    name: "many",
    size: 1024,
};
const CLIENTS: usize = 32;
const FIGURES: [&str; 6] = [
    "PUT 1 KiB x32, requests/s",
    "GET 1 KiB x32, requests/s",
    "Peak memory, MiB",
    "Catalog, MB",
    "Recovery, s",
    "Peak memory in recovery, MiB",
];

pub fn run(bench: &Bench) -> Result<()> {
    let strew = Strew::init(bench, Medium::Tmpfs)?;
    let few = bench.arguments.objects / 10;
    let many = bench.arguments.objects;
    // The timed PUTs are the last third of the smaller store, and as many in the larger.
    let timed = few / 3;
    let small = measure(bench, &strew, 0, few, timed)?;
    let large = measure(bench, &strew, few, many, timed)?;
    let rows =
        (0..FIGURES.len()).map(|index| comparison(FIGURES[index], small[index], large[index]));
    table(
        "Ten times the objects",
        &["", &thousands(few), &thousands(many), "Ratio"],
        rows,
    );
    Ok(())
}

/// Grows the store from `present` to `count` objects, and gives the [`FIGURES`].
fn measure(bench: &Bench, strew: &Strew, present: u64, count: u64, timed: u64) -> Result<[f64; 6]> {
    let what = format!("scale at {} objects", thousands(count));
    let batch = (timed / u64::from(bench.arguments.rounds)).max(1);
    let filled = count
        .saturating_sub(batch * u64::from(bench.arguments.rounds))
        .max(present);
    eprintln!("{what}: filling");
    let server = strew.serve(Settings::default())?;
    SET.put_all(&server, 4 * CLIENTS, present..filled)?;
    server.stop()?;

    let server = strew.serve(Settings::default())?;
    let samples = rounds(bench, &what, |round| {
        let first = filled + round as u64 * batch;
        let put = SET.put_all(&server, CLIENTS, first..first + batch)?;
        let get = drive(
            &server,
            CLIENTS,
            0..u64::MAX / 2,
            bench.arguments.time,
            SET.size,
            |client, number| SET.get(client, data::hash((round, number)) % first),
        )?;
        Ok([put.rate(), get.rate()])
    })?;
    let [put, get] = [0, 1].map(|index| median(&samples, |round| round[index]));
    let memory = server.peak_memory()?;
    server.stop()?;
    let catalog = strew.scratch.bytes_in("data") as f64 / 1e6;

    eprintln!("{what}: recovering");
    let (seconds, recovery_memory) = recover(strew)?;
    let server = strew.serve(Settings::default())?;
    drive(
        &server,
        CLIENTS,
        0..1000,
        Duration::MAX,
        SET.size,
        |client, step| SET.get(client, step * count / 1000),
    )?;
    server
        .stop()
        .map(|()| [put, get, memory, catalog, seconds, recovery_memory])
}

/// Deletes the catalog and rebuilds it. Gives the seconds and the MiB that this took.
fn recover(strew: &Strew) -> Result<(f64, f64)> {
    fs::remove_dir_all(strew.scratch.path.join("data"))?;
    let start = Instant::now();
    let mut peak = 0.0;
    let mut child = strew.command("recover").stdout(Stdio::null()).spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "strew recover ended with {status}");
            return Ok((start.elapsed().as_secs_f64(), peak));
        }
        peak = peak_memory(child.id()).unwrap_or(peak);
        thread::sleep(Duration::from_millis(10));
    }
}
