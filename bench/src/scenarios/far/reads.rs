//! One large object, read in one GET and in the AWS CLI's ranges.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{
    aws, bill,
    finding::Finding,
    rig::{Plan, Rig},
};
use crate::{
    bench::Bench,
    provider::{Class, Record},
    report::number,
};

const MIB_A_GET: u64 = 4;

/// One way to read the object, and the requests that it caused at each backend.
struct Reading {
    case: String,
    records: Vec<Vec<Record>>,
}

pub fn requests(bench: &Bench) -> Result<Vec<Finding>> {
    let target = bench.arguments.far.download.div_ceil(MIB_A_GET);
    let finding = |Reading { case, records }| {
        let counts = records.iter().map(|it| bill::count(it, Class::Get) as u64);
        let most = counts.clone().max().unwrap_or_default();
        Finding {
            case,
            measured: format!(
                "{most} GETs at the busiest backend, {} in all",
                counts.sum::<u64>()
            ),
            target: target.to_string(),
            is_met: most <= target,
        }
    };
    Ok(read(bench, None)?.map(finding).into())
}

pub fn hedging(bench: &Bench) -> Result<Vec<Finding>> {
    let far = &bench.arguments.far;
    let speed = far.downlink as f64 * 1e3;
    let finding = |Reading { case, records }| {
        let gets = records.iter().flatten().filter(|it| it.class == Class::Get);
        let fetched: u64 = gets.map(|record| record.sent).sum();
        let percent = 100.0 * (fetched as f64 / (far.download << 20) as f64 - 1.0);
        Finding {
            case: format!("{case} over a {} MB/s downlink", speed / 1e6),
            measured: format!("{}% more is fetched than read", number(percent)),
            target: "at most 5%".into(),
            is_met: percent <= 5.0,
        }
    };
    Ok(read(bench, Some(speed))?.map(finding).into())
}

/// Stores an object, and reads it in both ways.
fn read(bench: &Bench, downlink: Option<f64>) -> Result<[Reading; 2]> {
    let mib = bench.arguments.far.download;
    let size = mib << 20;
    let plan = Plan {
        downlink,
        ..Plan::usual(bench)
    };
    let rig = Rig::start(bench, plan)?;
    rig.put("large", size)?;
    let record = |way: &str, read: &dyn Fn() -> Result<()>| {
        let start = Instant::now();
        read()?;
        // A hedge that lost may still be under way.
        thread::sleep(Duration::from_secs(1));
        anyhow::Ok(Reading {
            case: format!("Reading {mib} MiB {way}"),
            records: rig.records_since(start),
        })
    };
    let server = &rig.server;
    let download = || {
        server.blame(aws::download(
            bench,
            &rig.scratch,
            "large",
            size,
            server.port,
        ))
    };
    Ok([
        record("in one GET", &|| rig.get("large", size))?,
        record("by `aws s3 cp`", &download)?,
    ])
}
