//! What the jobs work with.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;

use crate::{
    Environment, Report, Result, UpkeepOptions,
    backend::Backend,
    catalog::{Catalog, packs},
    disposal::Disposal,
    journal::Journal,
    memory::Memory,
    pool::Pool,
    presence::Presence,
    shares::ShareStore,
    space::Space,
    survey::Survey,
};

/// The most packs that a job works on at once. The job awaits all of them before it does anything
/// else, because a future that is not being polled could hold a connection that the job then waits
/// for.
pub(super) const PARALLEL: usize = 8;

pub(crate) struct Upkeep {
    pub(crate) options: UpkeepOptions,
    pub(crate) env: Environment,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) journal: Arc<Journal>,
    pub(crate) shares: Arc<ShareStore>,
    pub(crate) space: Arc<Space>,
    pub(crate) presence: Arc<Presence>,
    pub(crate) memory: Memory,
    /// Each run of a job takes a clone.
    pub(crate) disposal: Disposal,
    /// The last share that its destination has refused, with its pack's number and its index. The
    /// next try offers it again, so that a refusing spare costs no further download.
    pub(crate) refused_move: Mutex<Option<((i64, usize), Bytes)>>,
}

impl Upkeep {
    pub(super) fn pool(&self) -> Arc<Pool> {
        self.shares.pool()
    }

    /// How many packs are not dead.
    pub(super) async fn count_packs(&self) -> Result<u64> {
        Ok(self
            .journal
            .query(packs::totals)
            .await?
            .iter()
            .map(|total| total.packs as u64)
            .sum())
    }

    /// Lists these backends. A backend that fails is reported and left out.
    pub(super) async fn survey(
        &self,
        report: &mut Report,
        backends: &[Arc<Backend>],
    ) -> Result<Vec<Survey>> {
        let surveys = join_all(
            backends
                .iter()
                .map(|backend| Survey::of(&self.journal, backend)),
        )
        .await;
        surveys
            .into_iter()
            .filter_map(|survey| report.tolerate(survey).transpose())
            .collect()
    }
}
