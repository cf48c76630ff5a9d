//! The table of jobs: who runs each, how far it is, and how it last ended.

use serde::{Deserialize, Serialize};

use super::{Db, db::args, processes};
use crate::{Job, Millis, Result, record::encode};

/// A row of the table of jobs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct JobRecord {
    pub(crate) holder: Option<Holder>,
    pub(crate) done: u64,
    pub(crate) total: u64,
    /// The number of the last pack that an unfinished run completed, so that the next run can
    /// resume; otherwise 0.
    pub(crate) cursor: i64,
    /// Whether the job is to run before its period is over. Only a recovery by a release of format
    /// 1 sets this.
    pub(crate) requested: bool,
    pub(crate) finished: Option<Millis>,
    /// The first problem that the last finished run found.
    pub(crate) problem: Option<String>,
}

/// The holder of a job's lease.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub(crate) process: i64,
    /// Random; tells apart the runs of one process.
    pub(crate) run: i64,
    /// Whether the scheduler started the run. A command may take over such a lease.
    pub(crate) background: bool,
}

impl JobRecord {
    pub(crate) fn load(db: &mut Db, job: Job) -> Result<Self> {
        Ok(db
            .body("SELECT body FROM jobs WHERE id = $1", args![job as i64])?
            .unwrap_or_default())
    }

    pub(crate) fn save(&self, db: &mut Db, job: Job) -> Result<()> {
        db.run(
            "INSERT INTO jobs VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET body = $2",
            args![job as i64, &encode(self)],
        )
    }

    /// Whether a live process holds the job's lease.
    pub(crate) fn is_running(&self, db: &mut Db, now: Millis) -> Result<bool> {
        self.holder.map_or(Ok(false), |holder| {
            processes::is_alive(db, holder.process, now)
        })
    }
}
