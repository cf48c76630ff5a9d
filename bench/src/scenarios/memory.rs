//! Peak resident memory, each case in a new process. A peak is not a median: there is one round.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use crate::{
    arguments::Medium,
    bench::Bench,
    client::Client,
    data,
    load::{MIB, Set, in_parallel},
    process::Server,
    report::{number, table, thousands},
    strew::{Settings, Strew},
};

const CLIENTS: usize = 256;
const CROWD: Set = Set {
    name: "crowd",
    size: 16 * MIB,
};
/// The number of objects that the crowd's readers share.
const READ: u64 = 32;
/// What a slow client waits after each 128 KiB.
const PAUSE: Duration = Duration::from_millis(500);

pub fn run(bench: &Bench) -> Result<()> {
    let strew = Strew::init(bench, Medium::Disk)?;
    let mut rows = Vec::new();
    let mut case = |what: &str, memory_mib, load: &dyn Fn(&Server) -> Result<(f64, u64)>| {
        eprintln!("memory: {what}");
        let server = strew.serve(Settings {
            memory_mib: Some(memory_mib),
            ..Settings::default()
        })?;
        let (rate, failed) = load(&server)?;
        rows.push(vec![
            what.into(),
            thousands(memory_mib),
            number(server.peak_memory()?),
            number(rate),
            thousands(failed),
        ]);
        server.stop()
    };

    let stream = Set {
        name: "stream",
        size: bench.arguments.stream * MIB,
    };
    let size = thousands(bench.arguments.stream);
    for (number, &budget) in (0..).zip(&bench.arguments.budgets) {
        let one = || number..number + 1;
        case(&format!("One PUT of {size} MiB"), budget, &|server| {
            Ok((stream.put_all(server, 1, one())?.rate(), 0))
        })?;
        case(&format!("One GET of {size} MiB"), budget, &|server| {
            Ok((stream.get_all(server, 1, one())?.rate(), 0))
        })?;
        case("256 clients, 64 of them slow", budget, &|server| {
            crowd(server, budget, 5 * bench.arguments.time)
        })?;
    }
    table(
        "Peak memory",
        &["", "Budget, MiB", "Peak, MiB", "MB/s", "Failed requests"],
        rows,
    );
    Ok(())
}

/// Runs [`CLIENTS`] clients, of which half write and half read, and a quarter of each are slow.
/// Returns the MB/s of the requests that completed, and the number that failed.
fn crowd(server: &Server, run: u64, time: Duration) -> Result<(f64, u64)> {
    CROWD.put_all(server, 4, 0..READ)?;
    let start = Instant::now();
    let counts = in_parallel(CLIENTS, |index| {
        let writes = index % 2 == 0;
        let slow = index % 8 < 2;
        let pace = || {
            if slow {
                ensure!(start.elapsed() < time, "time is up");
                thread::sleep(PAUSE);
            }
            Ok(())
        };
        let mut client = Client::new(server.port);
        let mut done = 0;
        let mut failed = 0;
        while start.elapsed() < time {
            let number = data::hash((run, index, done + failed));
            let outcome = match writes {
                true => client.put(&data::key("written", number), CROWD.size, &pace),
                false => client.get(&data::key(CROWD.name, number % READ), CROWD.size, &pace),
            };
            match outcome {
                Ok(()) => done += 1,
                Err(_) if slow && start.elapsed() >= time => {}
                Err(error) => {
                    eprintln!("{error:#}");
                    failed += 1;
                    thread::sleep(PAUSE);
                }
            }
        }
        Ok((done, failed))
    })?;
    let (done, failed) = counts
        .iter()
        .fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1));
    Ok((
        (done * CROWD.size) as f64 / 1e6 / start.elapsed().as_secs_f64(),
        failed,
    ))
}
