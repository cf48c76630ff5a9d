//! A large file over a slow uplink, by the AWS CLI with its default timeouts and retries.

use std::{thread, time::Duration};

use anyhow::Result;

use super::{
    aws,
    finding::Finding,
    rig::{Plan, Rig},
};
use crate::{
    bench::Bench,
    report::number,
    strew::{BACKENDS, NEEDED},
};

/// The time and the bytes of an upload, as multiples of the least that its shares need.
struct Upload {
    succeeded: bool,
    time: f64,
    bytes: f64,
}

pub fn fills_the_line(bench: &Bench, speed: f64) -> Result<Vec<Finding>> {
    let upload = upload(bench, speed)?;
    Ok(vec![Finding {
        target: "1.1x and 1.05x".into(),
        is_met: upload.succeeded && upload.time <= 1.1 && upload.bytes <= 1.05,
        ..upload.finding(bench, speed)
    }])
}

pub fn succeeds(bench: &Bench, speed: f64) -> Result<Vec<Finding>> {
    Ok(vec![upload(bench, speed)?.finding(bench, speed)])
}

fn upload(bench: &Bench, speed: f64) -> Result<Upload> {
    let size = bench.arguments.far.upload * 1_000_000;
    let shares = size as f64 * BACKENDS as f64 / NEEDED as f64;
    let line_time = Duration::from_secs_f64(shares / speed);
    let plan = Plan {
        uplink: Some(speed),
        ..Plan::usual(bench)
    };
    let rig = Rig::start(bench, plan)?;
    aws::write_file(&rig.scratch.path.join("files"), "large", size)?;
    let line = &rig.link.up;
    let before = line.carried();
    let limit = 2 * line_time + Duration::from_mins(2);
    let outcome = aws::upload(bench, &rig.scratch, "files", rig.server.port, limit)?;
    if let Some(failure) = &outcome.failure {
        eprintln!("the AWS CLI failed at {} MB/s: {failure}", speed / 1e6);
    } else {
        // Shares that are still on their way after the reply count too.
        for _ in 0..limit.as_secs() {
            let carried = line.carried();
            thread::sleep(Duration::from_secs(1));
            if ((line.carried() - carried) as f64) < speed / 20.0 {
                break;
            }
        }
    }
    let upload = Upload {
        succeeded: outcome.failure.is_none(),
        time: outcome.took.div_duration_f64(line_time),
        bytes: (line.carried() - before) as f64 / shares,
    };
    if upload.succeeded {
        rig.get("large", size)?;
    }
    Ok(upload)
}

impl Upload {
    fn finding(&self, bench: &Bench, speed: f64) -> Finding {
        Finding {
            case: format!(
                "{} MB by `aws s3 cp` over a {} MB/s uplink",
                bench.arguments.far.upload,
                speed / 1e6
            ),
            measured: format!(
                "{} {}x the line's time and {}x the bytes",
                if self.succeeded {
                    "succeeds in"
                } else {
                    "fails after"
                },
                number(self.time),
                number(self.bytes)
            ),
            target: "succeeds with the CLI's defaults".into(),
            is_met: self.succeeded,
        }
    }
}
