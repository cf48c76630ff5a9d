//! What a gateway asks of its backends while one of them refuses.

use std::{
    collections::BTreeMap,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    bill,
    finding::Finding,
    rig::{Plan, Rig, SMALL},
};
use crate::{
    bench::Bench,
    data,
    provider::{Behaviour, Class, RETRY_AFTER},
    report::number,
};

/// The index of the backend that refuses.
const FAULTY: usize = 2;
/// An object below this size may be a marker or a claim, which is read again and again by design.
const LEAST_SHARE: u64 = 64 << 10;
/// A request that arrives this soon after a refusal was sent before the gateway knew of that.
const CROSSING: Duration = Duration::from_millis(50);

pub fn refusing(bench: &Bench) -> Result<Vec<Finding>> {
    let far = &bench.arguments.far;
    let rig = Rig::start(bench, Plan::usual(bench))?;
    rig.providers[FAULTY].behave(Behaviour::RefusesWrites);
    let start = Instant::now();
    rig.put("large", far.upload * 1_000_000)?;
    thread::sleep(far.watch);

    let mut bytes = 0;
    let mut most_often = 0.0_f64;
    for provider in &rig.providers {
        let mut sent = BTreeMap::<String, u64>::new();
        for record in provider.records_since(start) {
            *sent.entry(record.key).or_default() += record.sent;
        }
        for (key, sent) in sent {
            bytes += sent;
            if let Some(size @ LEAST_SHARE..) = provider.size_of(&key) {
                most_often = most_often.max(sent as f64 / size as f64);
            }
        }
    }
    let puts = bill::count(&rig.providers[FAULTY].records_since(start), Class::Put);
    rig.get("large", far.upload * 1_000_000)?;
    Ok(vec![Finding {
        case: "A backend that reads but refuses writes".into(),
        measured: format!(
            "a pack is downloaded up to {} times in {}: {} MB for {} MB stored, and {puts} PUTs \
             refused",
            number(most_often),
            humantime::format_duration(far.watch),
            number(bytes as f64 / 1e6),
            far.upload
        ),
        target: "each pack at most once".into(),
        is_met: most_often <= 1.0,
    }])
}

pub fn throttled(bench: &Bench) -> Result<Vec<Finding>> {
    let rig = Rig::start(bench, Plan::usual(bench))?;
    let start = Instant::now();
    let refused = refuse(&rig, Behaviour::Throttles)?;
    // A client goes on working, so that the gateway has reasons to ask.
    for number in 0.. {
        if refused.elapsed() >= RETRY_AFTER {
            break;
        }
        let key = data::key("small", number);
        rig.put(&key, SMALL)?;
        rig.get(&key, SMALL)?;
        thread::sleep(Duration::from_secs(2));
    }
    let records = rig.providers[FAULTY].records_since(start);
    let within = |time| {
        let times = refused + CROSSING..refused + time;
        let early = records.iter().filter(|it| times.contains(&it.arrived));
        early.count()
    };
    Ok(vec![Finding {
        case: format!("429 with `Retry-After: {}`", RETRY_AFTER.as_secs()),
        measured: format!(
            "{} requests in the next 20 s, {} in the whole wait",
            within(Duration::from_secs(20)),
            within(RETRY_AFTER)
        ),
        target: "none: the wait is kept".into(),
        is_met: within(RETRY_AFTER) == 0,
    }])
}

pub fn unauthorized(bench: &Bench) -> Result<Vec<Finding>> {
    let half = bench.arguments.far.watch / 2;
    let rig = Rig::start(bench, Plan::usual(bench))?;
    let refused = refuse(&rig, Behaviour::Unauthorized)?;
    thread::sleep((2 * half).saturating_sub(refused.elapsed()));
    let records = rig.providers[FAULTY].records_since(refused + CROSSING);
    rig.get("first", SMALL)?;
    let early = records.iter().filter(|it| it.arrived < refused + half);
    let first = early.count();
    let second = records.len() - first;
    Ok(vec![Finding {
        case: "A backend that answers 401".into(),
        measured: format!(
            "{first} requests in the first {}, {second} in the next",
            humantime::format_duration(half)
        ),
        target: "probes back off: half as many, or at most 2".into(),
        is_met: second <= (first / 2).max(2),
    }])
}

/// Makes the faulty backend refuse a write. Returns when its first refusal reached the gateway.
fn refuse(rig: &Rig, behaviour: Behaviour) -> Result<Instant> {
    let provider = &rig.providers[FAULTY];
    let start = Instant::now();
    provider.behave(behaviour);
    rig.put("first", SMALL)?;
    // The reply to the client need not wait for this backend.
    thread::sleep(Duration::from_secs(1));
    let records = provider.records_since(start);
    ensure!(!records.is_empty(), "a write asked nothing of the backend");
    let answers = records.iter().filter_map(|record| record.answer);
    let first = answers.map(|(_, time)| time).min();
    first.context("the backend had not answered after a second: lower --latency")
}
