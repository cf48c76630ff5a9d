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
    /// The last pack that an unfinished run was done with.
    pub(crate) cursor: i64,
    /// Whether it is to run before its period is over. Only a recovery in format 1 asks for that.
    pub(crate) requested: bool,
    pub(crate) finished: Option<Millis>,
    /// The first thing that then needed attention.
    pub(crate) problem: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub(crate) process: i64,
    pub(crate) run: i64,
    pub(crate) background: bool,
}

impl JobRecord {
    pub(crate) fn load(db: &mut Db, job: Job) -> Result<Self> {
        Ok(db.body("SELECT body FROM jobs WHERE id = $1", args![job as i64])?.unwrap_or_default())
    }

    pub(crate) fn save(&self, db: &mut Db, job: Job) -> Result<()> {
        db.run(
            "INSERT INTO jobs VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET body = $2",
            args![job as i64, &encode(self)],
        )
    }

    pub(crate) fn is_running(&self, db: &mut Db, now: Millis) -> Result<bool> {
        self.holder.map_or(Ok(false), |holder| processes::is_alive(db, holder.process, now))
    }
}
