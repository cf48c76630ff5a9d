//! Gives up ballast at the backends that refuse a write which the store cannot do without.

use futures::future::join_all;

use super::Pool;
use crate::{
    Error, Result,
    backend::{BALLAST_FOR_ENTRIES, Need},
};

impl Pool {
    /// Gives up enough ballast for a share of `bytes` and its journal entries, at each backend that
    /// refuses writes. Returns whether room was made at all of them. If any of them has too little
    /// ballast, none is given up.
    pub(crate) async fn give_up_ballast_for(&self, bytes: u64) -> bool {
        let bytes = bytes + BALLAST_FOR_ENTRIES;
        let refusing: Vec<_> = self
            .active
            .iter()
            .filter(|backend| backend.monitor.refuses_writes())
            .collect();
        let listed = join_all(
            refusing
                .iter()
                .map(|backend| backend.ballast.listed_bytes()),
        )
        .await;
        if refusing.is_empty() || listed.iter().any(|listed| *listed < bytes) {
            return false;
        }
        let given_up = join_all(
            refusing
                .iter()
                .map(|backend| backend.ballast.give_up(bytes, Need::Upkeep)),
        )
        .await;
        !given_up.contains(&false)
    }

    /// Runs a small write that the store cannot do without. If the write fails, the backends that
    /// refused it give up ballast and it is tried again, at most twice.
    pub(crate) async fn with_ballast<T, F>(
        &self,
        bytes: usize,
        need: Need,
        write: impl Fn() -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut result = write().await;
        for _ in 0..2 {
            if !matches!(result, Err(Error::Unavailable(_) | Error::Full(_))) {
                break;
            }
            let refusing = self
                .active
                .iter()
                .filter(|backend| backend.monitor.refuses_writes());
            let given_up =
                join_all(refusing.map(|backend| backend.ballast.give_up(bytes as u64, need))).await;
            if !given_up.contains(&true) {
                break;
            }
            result = write().await;
        }
        result
    }
}
