//! `strew cost`.

use anyhow::Result;
use strew_store::Store;

use super::{
    open::store_options,
    report::{Verdict, report},
};
use crate::{
    config::Config,
    cost::{BackendCost, Cost, PriceList},
    terminal::{count, size, table},
};

const DAY_MS: i64 = 86_400_000;

pub async fn run(config: &Config, json: bool) -> Result<Verdict> {
    let store = Store::inspect(store_options(config)?).await?;
    let cost = Cost::of(&store, &PriceList::new(config)).await?;
    report(&cost, json, true, describe)
}

fn describe(cost: &Cost) -> Vec<String> {
    let heads = [
        "BACKEND",
        "COUNTED FOR",
        "PUT/LIST",
        "GET/HEAD",
        "DELETE",
        "EGRESS",
        "STORED",
    ];
    let mut lines = table(heads, cost.backends.iter().map(counts));
    lines.push(String::new());
    if let Some(total) = cost.monthly_total {
        lines.extend(table(
            ["A MONTH", "STORAGE", "REQUESTS", "EGRESS", "TOTAL"],
            cost.backends.iter().filter_map(estimate),
        ));
        lines.push(String::new());
        lines.push(format!(
            "About {total:.2} a month, in the currency of the prices."
        ));
        lines.push(basis(cost));
    }
    let unpriced = cost.backends.iter().filter(|it| it.monthly.is_none());
    let names: Vec<_> = unpriced.map(|backend| backend.name.as_str()).collect();
    if !names.is_empty() {
        lines.push(format!(
            "No estimate for {}: set storage_price, put_price and get_price in the configuration.",
            names.join(", ")
        ));
    }
    lines.push(format!(
        "Counts are those of all processes of the store, for the last {} days at most.",
        cost.window_days
    ));
    lines
}

/// Says how much time the least certain estimate rests on.
fn basis(cost: &Cost) -> String {
    let priced = cost.backends.iter().filter(|it| it.monthly.is_some());
    let counted = priced.map(|it| it.counted_ms).filter(|time| *time > 0);
    match counted.min() {
        None => "No requests are counted yet, so that is for storage alone.".into(),
        Some(time @ ..DAY_MS) => format!(
            "That rests on only {} of counts, so it is rough.",
            span(time)
        ),
        Some(time) => format!("That rests on {} of counts.", span(time)),
    }
}

fn counts(backend: &BackendCost) -> [String; 7] {
    [
        backend.name.clone(),
        span(backend.counted_ms),
        backend.puts.saturating_add(backend.lists).to_string(),
        backend.gets.to_string(),
        backend.deletes.to_string(),
        size(backend.egress_bytes),
        size(backend.stored_bytes),
    ]
}

fn estimate(backend: &BackendCost) -> Option<[String; 5]> {
    let monthly = backend.monthly.as_ref()?;
    let money = |amount: f64| format!("{amount:.2}");
    Some([
        backend.name.clone(),
        money(monthly.storage),
        money(monthly.requests),
        money(monthly.egress),
        money(monthly.total),
    ])
}

/// A time in the largest unit of which it has two.
fn span(milliseconds: i64) -> String {
    let seconds = milliseconds.unsigned_abs() / 1000;
    match seconds {
        0 => "-".into(),
        1..120 => count(seconds, "second"),
        120..7200 => count(seconds / 60, "minute"),
        7200..172_800 => count(seconds / 3600, "hour"),
        _ => count(seconds / 86_400, "day"),
    }
}
