//! The bill of a gateway that no client uses.
//!
//! Two gateways are watched for the same time. The first has the default settings, and shows the
//! steady requests, such as probes. The second has its upkeep periods shortened so that the time
//! holds one day's jobs. A month is the first's rate for 30 days, and 30 times what the second asks
//! beyond the first.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{
    bill::{self, DAYS_A_MONTH, MONTH},
    finding::Finding,
    rig::{Plan, Rig, SMALL},
};
use crate::{bench::Bench, data, provider::Class, strew::BACKENDS};

/// The gateway looks for due jobs once a second, which adds this to a period on average.
const SCHEDULER_DELAY: Duration = Duration::from_millis(500);
/// In its first minute a gateway does things once, such as topping up its ballast.
const START_UP: Duration = Duration::from_secs(90);
const LARGE: u64 = 4 << 20;

pub fn run(bench: &Bench) -> Result<Vec<Finding>> {
    let day = bench.arguments.far.idle;
    let plain = filled(bench, String::new())?;
    let hurried = filled(bench, periods_for(day))?;
    // The first few collections tidy up after the writes, which is not idle work.
    thread::sleep(START_UP.max(day / 8));
    let start = Instant::now();
    thread::sleep(day);
    let steady = plain.records_since(start);
    let with_jobs = hurried.records_since(start);
    // A gateway that has died would be the cheapest of all.
    plain.get("large", LARGE)?;
    hurried.get("large", LARGE)?;

    let finding = |(steady, with_jobs): (&Vec<_>, &Vec<_>)| {
        let probes = bill::dollars(steady) * MONTH.div_duration_f64(day);
        let jobs_a_day = (bill::dollars(with_jobs) - bill::dollars(steady)).max(0.0);
        let dollars = probes + jobs_a_day * f64::from(DAYS_A_MONTH);
        let [get, list, put] = [Class::Get, Class::List, Class::Put].map(|class| {
            let steady = bill::count(steady, class);
            (steady, bill::count(with_jobs, class).saturating_sub(steady))
        });
        let finding = Finding {
            case: "An idle gateway, at each backend".into(),
            measured: format!(
                "${dollars:.3} a month: {} GETs, {} LISTs and {} PUTs in {}, and {}, {} and {} \
                 for a day's upkeep",
                get.0,
                list.0,
                put.0,
                humantime::format_duration(day),
                get.1,
                list.1,
                put.1
            ),
            target: "under $0.05 a month at AWS prices".into(),
            is_met: dollars < 0.05,
        };
        (dollars, finding)
    };
    let findings = steady.iter().zip(&with_jobs).map(finding);
    let dearest = findings.max_by(|one, other| one.0.total_cmp(&other.0));
    Ok(dearest.into_iter().map(|(_, finding)| finding).collect())
}

/// A gateway that holds a little data. Its backends answer at once, so that a job takes no
/// noticeable part of a shortened period.
fn filled(bench: &Bench, settings: String) -> Result<Rig> {
    let plan = Plan {
        round_trips: [Duration::ZERO; BACKENDS],
        settings,
        ..Plan::usual(bench)
    };
    let rig = Rig::start(bench, plan)?;
    rig.put("large", LARGE)?;
    (0..10).try_for_each(|number| rig.put(&data::key("small", number), SMALL))?;
    Ok(rig)
}

/// The default periods of upkeep, for a day of this length.
fn periods_for(day: Duration) -> String {
    let periods = [
        ("gc.grace", day / 24),
        ("upkeep.gc_period", day / 24),
        ("upkeep.quick_scrub_period", day),
        ("upkeep.scrub_period", day * DAYS_A_MONTH),
    ];
    let line = |(key, period): (&str, Duration)| {
        format!("{key} = '{}ms'\n", (period - SCHEDULER_DELAY).as_millis())
    };
    periods.map(line).concat()
}
