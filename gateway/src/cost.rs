//! What each backend was asked and holds, and what a month of that costs at the configured prices.

use std::{collections::BTreeMap, sync::Arc};

use arc_swap::ArcSwap;
use serde::Serialize;
use strew_store::{Millis, Store, TALLY_DAYS, Tally};
use utoipa::ToSchema;

use crate::config::{Config, Prices};

const MONTH_MS: f64 = 30.0 * 86_400_000.0;
/// The GB of price lists, as AWS counts it.
const GB: f64 = (1u64 << 30) as f64;
const MILLION: f64 = 1e6;

/// The prices of those backends that have any. Clones share the list, which a reload replaces.
#[derive(Clone, Default)]
pub struct PriceList(Arc<ArcSwap<BTreeMap<String, Prices>>>);

impl PriceList {
    pub fn new(config: &Config) -> Self {
        let list = Self::default();
        list.replace(config);
        list
    }

    pub fn replace(&self, config: &Config) {
        let backends = config.backends.iter();
        let priced = backends.filter_map(|it| Some((it.name.clone(), it.prices()?)));
        self.0.store(Arc::new(priced.collect()));
    }
}

/// What `strew cost --json` prints.
#[derive(Serialize, ToSchema)]
pub struct Cost {
    /// Counts cover this many days at most.
    pub window_days: u32,
    pub backends: Vec<BackendCost>,
    /// The sum of the backends' estimates; null if none has one.
    pub monthly_total: Option<f64>,
}

#[derive(Serialize, ToSchema)]
pub struct BackendCost {
    pub name: String,
    /// The time until now that the counts cover, and that the estimate rests on. 0 without counts.
    pub counted_ms: i64,
    /// PUT requests.
    pub puts: u64,
    /// Pages of listings.
    pub lists: u64,
    /// GET and HEAD requests.
    pub gets: u64,
    /// Objects that the backend was asked to delete.
    pub deletes: u64,
    pub egress_bytes: u64,
    /// What the backend holds now.
    pub stored_bytes: u64,
    /// Null if the configuration has no prices for the backend.
    pub monthly: Option<Estimate>,
}

/// The price of 30 days, in the currency of the configuration.
#[derive(Serialize, ToSchema)]
pub struct Estimate {
    pub storage: f64,
    pub requests: f64,
    pub egress: f64,
    pub total: f64,
}

impl Cost {
    /// Reads the catalog, and asks nothing of any backend.
    pub async fn of(store: &Store, prices: &PriceList) -> strew_store::Result<Self> {
        let status = store.status().await?;
        let tallies = store.tallies().await?;
        let prices = prices.0.load_full();
        let now = store.now();
        let mut backends = Vec::new();
        for backend in status.backends {
            let counted = tallies.get(&backend.name);
            let tally = counted.map(|it| it.tally).unwrap_or_default();
            // A clock that was set back must not make the time zero or negative.
            let counted_ms = counted.map_or(0, |it| now.saturating_sub(it.since).max(1000));
            let estimate = |prices| Estimate::new(prices, tally, counted_ms, backend.used_bytes);
            backends.push(BackendCost {
                monthly: prices.get(&backend.name).map(estimate),
                name: backend.name,
                counted_ms,
                puts: tally.puts,
                lists: tally.lists,
                gets: tally.gets,
                deletes: tally.deletes,
                egress_bytes: tally.egress_bytes,
                stored_bytes: backend.used_bytes,
            });
        }
        let estimates = backends.iter().filter_map(|it| it.monthly.as_ref());
        Ok(Self {
            window_days: TALLY_DAYS,
            monthly_total: estimates.map(|it| it.total).reduce(|sum, it| sum + it),
            backends,
        })
    }
}

impl Estimate {
    /// Assumes that the stored bytes stay, and that requests and egress keep their average rate.
    fn new(prices: &Prices, tally: Tally, counted_ms: Millis, stored_bytes: u64) -> Self {
        let to_a_month = MONTH_MS / counted_ms.max(1) as f64;
        let of_requests = (tally.puts as f64 + tally.lists as f64) * prices.put
            + tally.gets as f64 * prices.get
            + tally.deletes as f64 * prices.delete;
        let storage = stored_bytes as f64 / GB * prices.storage;
        let requests = of_requests / MILLION * to_a_month;
        let egress = tally.egress_bytes as f64 / GB * prices.egress * to_a_month;
        Self {
            storage,
            requests,
            egress,
            total: storage + requests + egress,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PRICES: Prices = Prices {
        storage: 0.25,
        egress: 0.5,
        put: 5.0,
        get: 0.5,
        delete: 1.0,
    };

    #[test]
    fn traffic_is_scaled_to_a_month_and_storage_is_not() {
        let mut tally = Tally::default();
        tally.puts = 1_500_000;
        tally.lists = 500_000;
        tally.gets = 4_000_000;
        tally.deletes = 3_000_000;
        tally.egress_bytes = 2 << 30;
        let estimate = Estimate::new(&PRICES, tally, 10 * 86_400_000, 100 << 30);
        let parts = [estimate.storage, estimate.requests, estimate.egress];
        assert_eq!(parts, [25.0, 45.0, 3.0]);
        assert_eq!(estimate.total, 73.0);
    }

    #[test]
    fn without_counts_only_storage_costs() {
        let estimate = Estimate::new(&PRICES, Tally::default(), 0, 4 << 30);
        assert_eq!(estimate.total, 1.0);
    }
}
