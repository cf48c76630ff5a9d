//! What a backend's provider charges.

use anyhow::{Result, ensure};

use super::schema::Backend;

/// No price is higher than this, so that an estimate stays a finite number.
const HIGHEST: f64 = 1e12;

/// Prices in any one currency. One that the configuration leaves out is 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prices {
    /// For a GB that is stored for a month.
    pub storage: f64,
    /// For a GB that is read.
    pub egress: f64,
    /// For a million PUTs and LISTs.
    pub put: f64,
    /// For a million GETs and HEADs.
    pub get: f64,
    /// For a million DELETEs.
    pub delete: f64,
}

impl Backend {
    /// `None` if the backend has no price, or `egress_price` alone: that key also ranks backends
    /// for reading, so by itself it need not be money.
    pub fn prices(&self) -> Option<Prices> {
        let is_priced = self.price_keys().iter().any(|(_, price)| price.is_some());
        is_priced.then(|| Prices {
            storage: self.storage_price.unwrap_or_default(),
            egress: self.egress_price,
            put: self.put_price.unwrap_or_default(),
            get: self.get_price.unwrap_or_default(),
            delete: self.delete_price.unwrap_or_default(),
        })
    }

    pub(super) fn check_prices(&self) -> Result<()> {
        for (key, price) in self.price_keys() {
            ensure!(
                price.is_none_or(|price| (0.0..=HIGHEST).contains(&price)),
                "backend {}: {key} must be a number from 0 to {HIGHEST:e}",
                self.name
            );
        }
        Ok(())
    }

    fn price_keys(&self) -> [(&'static str, Option<f64>); 4] {
        [
            ("storage_price", self.storage_price),
            ("put_price", self.put_price),
            ("get_price", self.get_price),
            ("delete_price", self.delete_price),
        ]
    }
}
