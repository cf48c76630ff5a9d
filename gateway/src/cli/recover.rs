//! `strew recover` and `strew salvage`.

use anyhow::Result;
use strew_store::{Recovery, Salvage, SalvagedObject, Store};

use super::{
    open::{store_options, with_store},
    report::{Verdict, report},
    upkeep::list_lost,
};
use crate::{
    config::Config,
    terminal::{count, progress, size, spinner},
};

pub async fn run(config: &Config, accept_gap: bool, dry_run: bool, json: bool) -> Result<Verdict> {
    let options = store_options(config)?;
    let bar = spinner("recover");
    let recovery = match dry_run {
        true => Store::rehearse(options, accept_gap, progress(&bar)).await,
        false => Store::recover(options, accept_gap, progress(&bar)).await,
    };
    bar.finish_and_clear();
    let recovery = recovery?;
    match dry_run {
        true => report(
            &recovery,
            json,
            recovery.proven && recovery.lost.is_empty(),
            describe_rehearsal,
        ),
        // A recovery that finishes leaves a catalog that can be served, so it succeeds whatever its
        // warnings say.
        false => report(&recovery, json, true, describe_recovery),
    }
}

fn describe_recovery(recovery: &Recovery) -> Vec<String> {
    let mut lines = vec![format!("Recovered {}.", contents(recovery))];
    lines.extend(
        recovery
            .replaced_catalog
            .as_ref()
            .map(|kept| format!("The catalog that was here is kept as {kept}.")),
    );
    [lines, caveats(recovery)].concat()
}

fn describe_rehearsal(recovery: &Recovery) -> Vec<String> {
    let sample = count(recovery.sampled, "object");
    let summary = format!(
        "A recovery would bring back {}. Read {sample} as a sample, and wrote nothing.",
        contents(recovery)
    );
    [vec![summary], caveats(recovery)].concat()
}

fn contents(recovery: &Recovery) -> String {
    format!(
        "{} ({}) in {}",
        count(recovery.objects, "object"),
        size(recovery.logical_bytes),
        count(recovery.buckets, "bucket")
    )
}

fn caveats(recovery: &Recovery) -> Vec<String> {
    let warnings = recovery
        .warnings
        .iter()
        .map(|warning| format!("Warning: {warning}"));
    warnings
        .chain(list_lost(
            "These cannot be read from the backends that answer:",
            &recovery.lost,
        ))
        .collect()
}

pub async fn salvage(config: &Config, apply: bool, json: bool) -> Result<Verdict> {
    let bar = spinner("salvage");
    let found = with_store(config, async |store| {
        store.salvage(apply, progress(&bar)).await
    })
    .await;
    bar.finish_and_clear();
    let found = found?;
    report(
        &found,
        json,
        found.is_clean(),
        if apply {
            describe_salvaged
        } else {
            describe_salvageable
        },
    )
}

fn describe_salvaged(salvage: &Salvage) -> Vec<String> {
    describe_salvage(salvage, "Brought back")
}

fn describe_salvageable(salvage: &Salvage) -> Vec<String> {
    describe_salvage(salvage, "`strew salvage --apply` would bring back")
}

fn describe_salvage(salvage: &Salvage, verb: &str) -> Vec<String> {
    let line = |SalvagedObject {
                    bucket,
                    key,
                    restored_as,
                    ..
                }: &SalvagedObject| match key == restored_as {
        true => format!("  {bucket}/{key}"),
        false => format!("  {bucket}/{key}, as {restored_as}"),
    };
    let mut lines = vec![format!(
        "{verb} {} ({}).",
        count(salvage.count, "object"),
        size(salvage.bytes)
    )];
    lines.extend(salvage.objects.iter().map(line));
    if salvage.healed_chunks > 0 {
        lines.push(format!(
            "Found {} that other objects lacked.",
            count(salvage.healed_chunks, "chunk")
        ));
    }
    lines.extend(salvage.problems.iter().cloned());
    lines.extend(salvage.notes.iter().map(|note| format!("Note: {note}")));
    lines.extend(list_lost(
        "The content of these was not found at the backends that answer:",
        &salvage.lost,
    ));
    lines
}
