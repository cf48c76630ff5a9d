//! What one user's paused and crawling transfers cost another user, and the gateway's memory.

mod hog;

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use clap::ValueEnum;

use self::hog::Hog;
use crate::{
    arguments::{Habit, Medium, selected},
    bench::Bench,
    client::Client,
    data,
    load::MIB,
    process::Server,
    report::{median, number, table, thousands},
    strew::{Settings, Strew},
};

const TRANSFERS: usize = 900;
const SIZE: u64 = 4 * MIB;
/// The other user's requests of each kind, in a round.
const REQUESTS: u32 = 8;

pub fn run(bench: &Bench) -> Result<()> {
    let mut rows = Vec::new();
    for &budget in &bench.arguments.budgets {
        for habit in selected(Habit::value_variants(), &bench.arguments.habits) {
            eprintln!("fairness: {} in {budget} MiB", habit.title());
            rows.push(measure(bench, budget, habit)?);
        }
    }
    let columns = [
        "The 900 transfers",
        "Budget, MiB",
        "Open",
        "PUT, ms",
        "Usual",
        "Ratio",
        "GET, ms",
        "Usual",
        "Ratio",
        "Peak, MiB",
    ];
    table("Beside 900 slow transfers", &columns, rows);
    Ok(())
}

fn measure(bench: &Bench, budget: u64, habit: Habit) -> Result<Vec<String>> {
    let strew = Strew::init(bench, Medium::Tmpfs)?;
    let server = strew.serve(Settings {
        memory_mib: Some(budget),
        ..Settings::default()
    })?;
    Hog::prepare(server.port)?;
    let requests = bench.arguments.rounds * REQUESTS;
    let usual = times(&server, "before", requests)?;
    let hog = Hog::start(server.port, habit, TRANSFERS)?;
    thread::sleep(bench.arguments.time);
    let beside = server.blame(times(&server, "beside", requests))?;
    let open = hog.stop()?;

    let mut row = vec![habit.title().into(), thousands(budget), open.to_string()];
    for (beside, usual) in beside.into_iter().zip(usual) {
        row.extend([beside, usual].map(|ms| format!("{ms:.1}")));
        row.push(format!("{:.2}", beside / usual));
    }
    row.push(number(server.peak_memory()?));
    server.stop()?;
    Ok(row)
}

/// The median milliseconds of a PUT and of a GET, each on a new connection.
fn times(server: &Server, set: &str, requests: u32) -> Result<[f64; 2]> {
    let mut samples = Vec::new();
    for number in 0..requests {
        let key = data::key(set, number.into());
        let start = Instant::now();
        Client::new(server.port).put(&key, SIZE, &|| Ok(()))?;
        let put = start.elapsed();
        Client::new(server.port).get(&key, SIZE, &|| Ok(()))?;
        samples.push([put, start.elapsed() - put]);
        // The samples are spread over several of the crawlers' steps.
        thread::sleep(Duration::from_millis(50));
    }
    Ok([0, 1].map(|kind| median(&samples, |sample| sample[kind].as_secs_f64() * 1e3)))
}
