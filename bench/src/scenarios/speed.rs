//! The same loads on Strew and on its peers. Servers take turns within each round, so drift touches
//! them all alike, and each runs alone on an empty store, so none pays for another's background
//! work.

use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::rounds::{rounds, unit};
use crate::{
    arguments::{Contender, Medium, selected},
    bench::Bench,
    load::{Load, Sample},
    peers,
    process::{Scratch, Server, output},
    report::{median, number, table},
    strew::{Settings, Strew},
};

fn name(contender: Contender, medium: Medium) -> &'static str {
    match (contender, medium) {
        (Contender::Strew, _) => "Strew, 2-of-3",
        (Contender::Garage, Medium::Tmpfs) => "Garage, one copy",
        (Contender::Garage, Medium::Disk) => "Garage, one copy, fsync",
        (Contender::Rclone, _) => "rclone over crypt",
        (Contender::Seaweedfs, _) => "SeaweedFS, encrypted",
    }
}

fn start(contender: Contender, bench: &Bench, medium: Medium) -> Result<(Server, Scratch)> {
    let peer = |start: &dyn Fn(&Scratch) -> Result<Server>| {
        let scratch = bench.scratch(medium)?;
        Ok((start(&scratch)?, scratch))
    };
    match contender {
        Contender::Strew => {
            let strew = Strew::init(bench, medium)?;
            Ok((strew.serve(Settings::default())?, strew.scratch))
        }
        Contender::Garage => {
            peer(&|scratch| peers::garage(&bench.tools.garage()?, scratch, medium == Medium::Disk))
        }
        Contender::Rclone => peer(&|scratch| peers::rclone(&bench.tools.rclone()?, scratch)),
        Contender::Seaweedfs => {
            peer(&|scratch| peers::seaweedfs(&bench.tools.seaweedfs()?, scratch))
        }
    }
}

fn measure(
    contender: Contender,
    bench: &Bench,
    medium: Medium,
    loads: &[Load],
) -> Result<Vec<Sample>> {
    // The server and its folder stay in one tuple, so that the server is dropped first.
    let running = start(contender, bench, medium)?;
    let server = &running.0;
    let measure = |&load: &Load| {
        load.prepare(server)?;
        if medium == Medium::Disk {
            output(running.1.command("sync").args(["--file-system", "."]))?;
        }
        let mut perf = profiler(contender, bench, server, load)
            .map(|mut perf| perf.spawn())
            .transpose()?;
        let sample = load.run(server, bench.arguments.time);
        perf.as_mut().map(|perf| perf.wait()).transpose()?;
        sample
    };
    loads
        .iter()
        .map(measure)
        .collect::<Result<_>>()
        .context(name(contender, medium))
}

fn profiler(contender: Contender, bench: &Bench, server: &Server, load: Load) -> Option<Command> {
    let folder = bench
        .arguments
        .profile
        .as_ref()
        .filter(|_| contender == Contender::Strew)?;
    let mut perf = Command::new("perf");
    perf.args([
        "record",
        "--quiet",
        "-g",
        "--pid",
        &server.id().to_string(),
        "--output",
    ]);
    perf.arg(folder.join(format!("{}.perf", load.to_possible_value()?.get_name())));
    perf.args([
        "--",
        "sleep",
        &bench.arguments.time.as_secs_f64().to_string(),
    ])
    .stdout(Stdio::null());
    Some(perf)
}

pub fn run(bench: &Bench) -> Result<()> {
    let loads = bench.loads(Load::value_variants());
    for medium in selected(Medium::value_variants(), bench.arguments.on.as_slice()) {
        let (place, entrants) = match medium {
            Medium::Tmpfs => ("tmpfs", Contender::value_variants()),
            // The other servers do not sync what they acknowledge.
            Medium::Disk => ("disk", &[Contender::Strew, Contender::Garage][..]),
        };
        let servers = selected(entrants, &bench.arguments.servers);
        if servers.is_empty() {
            continue;
        }
        let round = |_| {
            servers
                .iter()
                .map(|&server| measure(server, bench, medium, &loads))
                .collect::<Result<Vec<_>>>()
        };
        let samples = rounds(bench, &format!("speed on {place}"), round)?;

        for (load_index, &load) in loads.iter().enumerate() {
            let cost = if load.is_large() {
                "Server CPU, s/GB"
            } else {
                "Server CPU, µs/request"
            };
            let columns = [
                "",
                unit(load),
                "Range",
                "Median latency, ms",
                "99th percentile, ms",
                cost,
                "Client, cores",
            ];
            let rows = servers.iter().enumerate().map(|(index, &server)| {
                row(
                    name(server, medium),
                    &samples
                        .iter()
                        .map(|round| &round[index][load_index])
                        .collect::<Vec<_>>(),
                )
            });
            table(&format!("{} on {place}", load.title()), &columns, rows);
        }
    }
    Ok(())
}

fn row(name: &str, samples: &[&Sample]) -> Vec<String> {
    let middle = |figure: fn(&Sample) -> f64| number(median(samples, |sample| figure(sample)));
    let extreme = |pick| {
        number(
            samples
                .iter()
                .map(|sample| sample.rate())
                .fold(f64::NAN, pick),
        )
    };
    vec![
        name.into(),
        middle(Sample::rate),
        [f64::min, f64::max].map(extreme).join(" to "),
        middle(|sample| sample.milliseconds(50)),
        middle(|sample| sample.milliseconds(99)),
        middle(Sample::cost),
        middle(Sample::client_cores),
    ]
}
