//! `strew scrub`, `repair`, `gc`, `rebalance` and `recover`. The first four open the store beside any gateway.

use anyhow::{Result, anyhow};
use strew_store::{Job, Recovery, Report, Store};

use super::output::{Verdict, count, progress, report, size, spinner};
use crate::{config::Config, server::Stop};

pub async fn run(config: &Config, job: Job, json: bool) -> Result<Verdict> {
    let bar = spinner(name(job));
    let found = run_job(config, job, progress(&bar)).await;
    bar.finish_and_clear();
    let found = found?;
    report(&found, json, found.is_clean(), describe)
}

pub async fn recover(config: &Config, accept_gap: bool, json: bool) -> Result<Verdict> {
    let bar = spinner("recover");
    let recovery = Store::recover(config.store_options(config.master_key()?)?, accept_gap, progress(&bar)).await;
    bar.finish_and_clear();
    report(&recovery?, json, true, |recovery: &Recovery| {
        let (objects, buckets) = (count(recovery.objects, "object"), count(recovery.buckets, "bucket"));
        let summary = format!("Recovered {objects} ({}) in {buckets}.", size(recovery.logical_bytes));
        [summary].into_iter().chain(recovery.warnings.iter().map(|warning| format!("Warning: {warning}"))).collect()
    })
}

/// Closes the store however the job ends, Ctrl-C included, so that no lease is left to run out.
async fn run_job(config: &Config, job: Job, progress: impl Fn(u64, u64) + Send + Sync) -> Result<Report> {
    let store = Store::open(config.store_options(config.master_key()?)?).await?;
    let mut stop = Stop::listen()?;
    let outcome = tokio::select! {
        outcome = store.run(job, progress) => outcome.map_err(Into::into),
        () = stop.asked() => Err(anyhow!("interrupted; what was done is kept, and running it again does the rest")),
    };
    tokio::select! {
        () = store.close() => {}
        () = stop.asked() => {}
    }
    outcome
}

pub fn name(job: Job) -> &'static str {
    match job {
        Job::Scrub => "scrub",
        Job::QuickScrub => "quick scrub",
        Job::Repair => "repair",
        Job::Gc => "gc",
        Job::Rebalance => "rebalance",
        _ => "upkeep",
    }
}

fn describe(report: &Report) -> Vec<String> {
    let mut done = vec![format!("Checked {}", count(report.packs_checked, "pack"))];
    done.extend((report.packs_rewritten > 0).then(|| format!("rewrote {}", report.packs_rewritten)));
    let deleted = || format!("deleted {} ({})", report.packs_deleted, size(report.bytes_deleted));
    done.extend((report.packs_deleted + report.bytes_deleted > 0).then(deleted));
    done.extend((report.expired > 0).then(|| format!("expired {}", count(report.expired, "item"))));
    let mut lines = vec![format!("{}.{}", done.join(", "), if report.is_clean() { " All is well." } else { "" })];

    let bad = |(backend, shares): (&String, &u64)| format!("{backend}: {}", count(*shares, "missing or damaged share"));
    lines.extend(report.bad_shares.iter().map(bad));
    lines.extend(report.problems.iter().cloned());
    if !report.lost.is_empty() {
        lines.push("Beyond repair; uploading the same content again heals each:".into());
        lines.extend(
            report.lost.iter().map(|lost| format!("  {}/{} (version {})", lost.bucket, lost.key, lost.version)),
        );
    }
    lines
}
