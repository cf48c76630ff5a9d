//! Small writes: their round trips, their rate and their requests.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::{
    aws,
    bill::{self, DOLLARS_A_PUT, MONTH},
    finding::Finding,
    rig::{Plan, Rig, SMALL},
};
use crate::{
    bench::Bench,
    data,
    provider::{Class, Provider},
    report::{median, number},
};

/// The pause before a write that makes it a lone one.
const PAUSE: Duration = Duration::from_secs(2);

pub fn lone(bench: &Bench) -> Result<Vec<Finding>> {
    let latency = bench.arguments.far.latency;
    let rig = Rig::start(bench, Plan::usual(bench))?;
    let put = median_time(bench, |key| rig.put(key, SMALL))?;
    let delete = median_time(bench, |key| rig.delete(key))?;
    let finding = |(call, seconds): (&str, f64)| {
        let round_trips = seconds / latency.as_secs_f64();
        Finding {
            case: format!("A lone {call}, backends {} ms away", latency.as_millis()),
            measured: format!("{} round trips", number(round_trips)),
            target: "1.5".into(),
            is_met: round_trips <= 1.5,
        }
    };
    Ok([("4 KiB PUT", put), ("DELETE", delete)].map(finding).into())
}

pub fn straggler(bench: &Bench) -> Result<Vec<Finding>> {
    let near = bench.arguments.far.latency;
    let far = 10 * near;
    let plan = Plan {
        round_trips: [near, near, far],
        ..Plan::usual(bench)
    };
    let rig = Rig::start(bench, plan)?;
    let round_trips = median_time(bench, |key| rig.put(key, SMALL))? / far.as_secs_f64();
    Ok(vec![Finding {
        case: format!(
            "One backend at {} ms, two at {}",
            far.as_millis(),
            near.as_millis()
        ),
        measured: format!("{} of the slow one's round trips", number(round_trips)),
        target: "1.3".into(),
        is_met: round_trips <= 1.3,
    }])
}

pub fn requests(bench: &Bench) -> Result<Vec<Finding>> {
    let rig = Rig::start(bench, Plan::usual(bench))?;
    thread::sleep(PAUSE);
    let start = Instant::now();
    median_time(bench, |key| rig.put(key, SMALL))?;
    // What follows the last reply belongs to that write.
    thread::sleep(PAUSE);
    let writes = bench.arguments.far.writes as f64;
    let records = rig.records_since(start);
    let most = |figure: &dyn Fn(&[_]) -> f64| {
        let figures = records.iter().map(|records| figure(records));
        figures.fold(0.0, f64::max) / writes
    };
    let dear = most(&|it| (bill::count(it, Class::Put) + bill::count(it, Class::List)) as f64);
    let gets = most(&|it| bill::count(it, Class::Get) as f64);
    let writes_a_month = MONTH.div_duration_f64(PAUSE);
    Ok(vec![Finding {
        case: "PUTs and LISTs at each backend for a lone small write".into(),
        measured: format!(
            "{}, and {} GETs (${:.2} a month at AWS for one write every 2 s; ${:.2} directly)",
            number(dear),
            number(gets),
            most(&bill::dollars) * writes_a_month,
            DOLLARS_A_PUT * writes_a_month
        ),
        target: "1.3".into(),
        is_met: dear <= 1.3,
    }])
}

pub fn files(bench: &Bench) -> Result<Vec<Finding>> {
    let far = &bench.arguments.far;
    let rig = Rig::start(bench, Plan::usual(bench))?;
    let provider = Provider::start(far.latency, &rig.link)?;
    let keys: Vec<_> = (0..far.files).map(|it| data::key("file", it)).collect();
    for key in &keys {
        aws::write_file(&rig.scratch.path.join("files"), key, SMALL)?;
    }
    fs::create_dir(rig.scratch.path.join("empty"))?;
    let seconds = |folder, port| {
        let outcome = aws::upload(bench, &rig.scratch, folder, port, aws::PATIENCE)?;
        outcome.success().map(|took| took.as_secs_f64())
    };
    // The CLI's own start is in both times, and would bring their ratio closer to one.
    let start_up = seconds("empty", provider.port)?.min(seconds("empty", provider.port)?);
    let direct = seconds("files", provider.port)? - start_up;
    let through = rig.server.blame(seconds("files", rig.server.port))? - start_up;
    ensure!(
        direct > 0.0 && through > 0.0,
        "the copy is too short to time: raise --files"
    );
    rig.get(&keys[0], SMALL)?;
    let rate = |seconds| number(far.files as f64 / seconds);
    Ok(vec![Finding {
        case: format!("`aws s3 cp --recursive` of {} small files", far.files),
        measured: format!(
            "{}x the rate of going to one provider directly ({} and {} files/s)",
            number(direct / through),
            rate(through),
            rate(direct)
        ),
        target: "0.8x".into(),
        is_met: direct / through >= 0.8,
    }])
}

/// Makes the call for one key after another, each after a pause. Returns the median of its seconds.
fn median_time(bench: &Bench, call: impl Fn(&str) -> Result<()>) -> Result<f64> {
    let mut times = Vec::new();
    for number in 0..bench.arguments.far.writes {
        thread::sleep(PAUSE);
        let start = Instant::now();
        call(&data::key("lone", number))?;
        times.push(start.elapsed());
    }
    Ok(median(&times, Duration::as_secs_f64))
}
