//! Distant, billed backends behind a slow line: round trips, requests and bytes, each beside its
//! target. Every row has a gateway and three providers of its own.

mod aws;
mod bill;
mod faults;
mod finding;
mod idle;
mod reads;
mod rig;
mod small;
mod uplink;

use std::thread;

use anyhow::{Result, anyhow, ensure};
use clap::ValueEnum;

use self::finding::Finding;
use crate::{
    arguments::{Row, selected},
    bench::Bench,
};

pub fn run(bench: &Bench) -> Result<()> {
    let far = &bench.arguments.far;
    let rows = selected(Row::value_variants(), &far.rows);
    if rows.iter().copied().any(uses_the_cli) {
        // Rows that run side by side must not each install it.
        bench.tools.aws()?;
    }
    let is_alone = |row: &Row| far.one_by_one || needs_the_cores(*row);
    let (alone, together): (Vec<_>, Vec<_>) = rows.iter().copied().partition(is_alone);
    let mut outcomes: Vec<_> = alone
        .into_iter()
        .map(|row| (row, measure(row, bench)))
        .collect();
    thread::scope(|scope| {
        let start = |row| (row, scope.spawn(move || measure(row, bench)));
        let running: Vec<_> = together.into_iter().map(start).collect();
        for (row, thread) in running {
            let outcome = thread.join().unwrap_or(Err(anyhow!("the row panicked")));
            outcomes.push((row, outcome));
        }
    });
    outcomes.sort_by_key(|(row, _)| *row as usize);

    println!("### Far providers\n\n{}", Finding::HEADER);
    let mut failed = Vec::new();
    for (row, outcome) in outcomes {
        match outcome {
            Ok(findings) => findings.iter().for_each(|finding| println!("{finding}")),
            Err(_) => {
                println!("| `{}` | could not be measured | | no |", name(row));
                failed.push(name(row));
            }
        }
    }
    println!();
    ensure!(
        failed.is_empty(),
        "these rows could not be measured, for the reasons above: {}",
        failed.join(", ")
    );
    Ok(())
}

fn measure(row: Row, bench: &Bench) -> Result<Vec<Finding>> {
    eprintln!("far {}", name(row));
    let outcome = match row {
        Row::Lone => small::lone(bench),
        Row::Files => small::files(bench),
        Row::Straggler => small::straggler(bench),
        Row::Requests => small::requests(bench),
        Row::Idle => idle::run(bench),
        Row::Uplink2 => uplink::fills_the_line(bench, 2e6),
        Row::Uplink1 => uplink::succeeds(bench, 1e6),
        Row::UplinkQuarter => uplink::succeeds(bench, 0.25e6),
        Row::Refusing => faults::refusing(bench),
        Row::Throttled => faults::throttled(bench),
        Row::Unauthorized => faults::unauthorized(bench),
        Row::Read => reads::requests(bench),
        Row::Hedging => reads::hedging(bench),
    };
    // The table comes only after the slowest row.
    match &outcome {
        Ok(findings) => findings.iter().for_each(|finding| eprintln!("{finding}")),
        Err(error) => eprintln!("far {} failed: {error:#}", name(row)),
    }
    outcome
}

/// Whether other work on the machine would change the row's figure.
fn needs_the_cores(row: Row) -> bool {
    matches!(row, Row::Lone | Row::Files | Row::Straggler | Row::Read)
}

fn uses_the_cli(row: Row) -> bool {
    matches!(
        row,
        Row::Files | Row::Uplink2 | Row::Uplink1 | Row::UplinkQuarter | Row::Read | Row::Hedging
    )
}

fn name(row: Row) -> String {
    let value = row.to_possible_value().expect("no row is hidden");
    value.get_name().into()
}
