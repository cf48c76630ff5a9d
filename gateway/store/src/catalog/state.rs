//! The catalog's one row about itself.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Db, args, encode};
use crate::{Error, Millis, Result, backend::StoreId, pack::PackId};

/// Of the schema and of every value in it.
const FORMAT: i64 = 1;

const TABLES: &str = "state buckets versions uploads parts notes runs chunks packs layouts outbox processes jobs";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) store: StoreId,
    pub(crate) chunk_size: u32,
    pub(crate) created: Millis,
    /// Derived from the master key, to tell a wrong one.
    pub(crate) key_check: [u8; 32],
    /// Random; changes when the catalog is rebuilt.
    pub(crate) incarnation: i64,

    /// The newest journal entry, its hash, and the generation that it was written under.
    pub(crate) head: i64,
    pub(crate) link: [u8; 32],
    pub(crate) author: u32,
    /// The newest entry that is at the backends.
    pub(crate) flushed: i64,
    /// The last entry of the newest snapshot that this catalog wrote. Older ones are not needed.
    pub(crate) trimmed: i64,
    /// Bytes at each backend: of that snapshot, and of the entries since.
    pub(crate) snapshot_bytes: u64,
    pub(crate) journal_bytes: u64,
    /// The journal is damaged, or has packs that this catalog did not write and so does not look after.
    pub(crate) snapshot_due: bool,

    /// This catalog's newest claim on the backends.
    pub(crate) claim: PackId,
    /// If not 0: the generation at which another catalog's claim was found. Nothing commits until this one caught up.
    pub(crate) unsettled: u32,
    /// Shares whose name has a lower `seq` are never entered in the catalog, so gc may sweep them.
    pub(crate) floor: i64,
    /// The id of the pool that the last rebalance aimed for.
    pub(crate) pool: i64,
    pub(crate) usage: BTreeMap<String, Usage>,

    pub(crate) objects: i64,
    pub(crate) logical_bytes: i64,
    pub(crate) chunk_bytes: i64,
    pub(crate) packed_bytes: i64,
}

/// What a listing found at a backend beside the catalog's packs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Usage {
    /// Bytes that Strew did not write.
    pub(crate) foreign: u64,
    /// How much they grew since the listing before: what others may write until the next one.
    pub(crate) margin: u64,
    /// Bytes that crashes left.
    pub(crate) leftover: u64,
    pub(crate) measured: Millis,
}

impl State {
    pub(crate) fn load(db: &mut Db, lock: bool) -> Result<Self> {
        let sql =
            if lock { "SELECT format, body FROM state /*? FOR UPDATE */" } else { "SELECT format, body FROM state" };
        let row = db.row(sql, &[])?.ok_or(Error::Catalog("it is empty; `strew recover` rebuilds it".into()))?;
        match row.int(0)? {
            FORMAT => row.decode(1),
            format => Err(Error::Setup(format!("the catalog has format {format}, which needs a newer Strew"))),
        }
    }

    pub(super) fn save(&self, db: &mut Db) -> Result<()> {
        db.run("UPDATE state SET body = $1", args![&encode(self)])
    }

    /// Replaces all that the catalog holds with empty tables and this state.
    pub(crate) fn install(&self, db: &mut Db) -> Result<()> {
        // Tables of the same names in a database that is no catalog are not Strew's to drop.
        if db.has_schema()? && db.row("SELECT format FROM state", &[])?.is_none_or(|row| row.int(0) == Ok(FORMAT)) {
            TABLES.split(' ').try_for_each(|table| db.script(&format!("DROP TABLE IF EXISTS {table}")))?;
        }
        db.script(include_str!("schema.sql"))?;
        db.run("INSERT INTO state VALUES ($1, $2)", args![FORMAT, &encode(self)])
    }

    pub(super) fn of(self, incarnation: i64) -> Result<Self> {
        if incarnation != 0 && incarnation != self.incarnation {
            return Err(Error::Superseded("the catalog was rebuilt while this process ran; start it again".into()));
        }
        Ok(self)
    }
}
