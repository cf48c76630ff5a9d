//! Gives up ballast at the backends that refuse a write which the store cannot do without.

use futures::future::join_all;

use super::Pool;
use crate::{
    Error, Result,
    backend::{BALLAST_FOR_ENTRIES, Need},
};

impl Pool {
    /// Makes room for a share of `bytes`, and for the entries that go with it, at each backend that has refused one.
    /// Returns whether they all had that much ballast; otherwise it stays.
    pub(crate) async fn give_up_ballast_for(&self, bytes: u64) -> bool {
        let bytes = bytes + BALLAST_FOR_ENTRIES;
        let refusing: Vec<_> = self.active.iter().filter(|backend| backend.monitor.refuses_writes()).collect();
        let listed = join_all(refusing.iter().map(|backend| backend.ballast.listed_bytes())).await;
        if refusing.is_empty() || listed.iter().any(|listed| *listed < bytes) {
            return false;
        }
        let given_up = join_all(refusing.iter().map(|backend| backend.ballast.give_up(bytes, Need::Upkeep))).await;
        !given_up.contains(&false)
    }

    /// Runs a small write that the store cannot do without. If it fails, backends that refused it give up ballast.
    pub(crate) async fn with_ballast<T, F>(&self, bytes: usize, need: Need, write: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut result = write().await;
        for _ in 0..2 {
            if !matches!(result, Err(Error::Unavailable(_) | Error::Full(_))) {
                break;
            }
            let refusing = self.active.iter().filter(|backend| backend.monitor.refuses_writes());
            if !join_all(refusing.map(|backend| backend.ballast.give_up(bytes as u64, need))).await.contains(&true) {
                break;
            }
            result = write().await;
        }
        result
    }
}
