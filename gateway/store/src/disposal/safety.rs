//! How safely the journal and other packs are stored, in spare shares: those beyond the k that
//! reading needs.

use std::{collections::HashMap, sync::Arc};

use futures::{TryStreamExt, future::join_all};

use super::Disposal;
use crate::{
    Result,
    backend::Fault,
    catalog::{
        State,
        audit::Sound,
        packs::{self, PackRow},
    },
    journal::snapshot,
    name::{Kind, PackId},
    pack::{Checked, Layout, Pack, ShareSet},
    pool::Pool,
    shares::{Verdict, is_verified},
};

/// Stands for the spare shares of a pack or entry that does not exist. It is lower than any real
/// count.
const ABSENT: i64 = i64::MIN;

/// Answers how safely things are stored, for one purge or sweep. It remembers what the backends
/// have confirmed.
pub(super) struct Safety<'a> {
    disposal: &'a Disposal,
    pub(super) pool: Arc<Pool>,
    /// The catalog's state, read after all earlier commits had reached the backends.
    pub(super) state: State,
    /// The parts of the newest snapshot and the entries since, sorted by entry number. Documents
    /// that another catalog wrote are not included.
    pub(super) documents: Vec<JournalPack>,
    /// By pack number, the spare shares that the backends have confirmed.
    confirmed_spare: HashMap<i64, i64>,
    /// Set once the catalog has passed its audit.
    sound: Option<Sound>,
}

/// A document of the journal, and how safely it is stored.
#[derive(Clone, Copy)]
pub(super) struct JournalPack {
    pub(super) id: PackId,
    /// The document's spare shares according to the catalog, counting verified backends only.
    stored: i64,
    /// Like `stored`, but counting only backends that are up.
    pub(super) reachable: i64,
}

impl<'a> Safety<'a> {
    /// Waits for all commits to reach the backends, and reads how the journal is stored. Fails if
    /// another catalog has taken over.
    pub(super) async fn load(disposal: &'a Disposal) -> Result<Self> {
        disposal.journal.sync().await?;
        let pool = disposal.shares.pool();
        let state = disposal.catalog.state().await?;
        let mut documents = Vec::new();
        let mut records = packs::stream(&disposal.catalog, 0);
        while let Some(PackRow { pack, .. }) = records.try_next().await? {
            let id = pack.info.id;
            if id.kind != Kind::Data && !snapshot::replaces(state.trimmed, id) {
                let stored = pack
                    .layout
                    .spare_shares(pack.missing, |name| is_verified(&pool, &state, name))?;
                let reachable = pack.layout.spare_shares(pack.missing, |name| {
                    is_verified(&pool, &state, name) && pool.is_up(name)
                })?;
                documents.push(JournalPack {
                    id,
                    stored,
                    reachable,
                });
            }
        }
        documents.sort_by_key(|document| document.id.seq);
        Ok(Self {
            disposal,
            pool,
            state,
            documents,
            confirmed_spare: HashMap::new(),
            sound: None,
        })
    }

    /// Fails unless the catalog's counts agree with its references, and its rows with what was
    /// written.
    pub(super) async fn audit(&mut self) -> Result<()> {
        if self.sound.is_none() {
            self.sound = Some(self.disposal.catalog.audit().await?);
        }
        Ok(())
    }

    /// The spare shares of a complete pack in the current code: n - k.
    pub(super) fn max_spare(&self) -> i64 {
        (self.pool.code.n() - self.pool.code.k()) as i64
    }

    /// The spare shares that the successor of a pack needs.
    pub(super) fn spare_to_replace(&self, layout: &Layout, missing: ShareSet) -> Result<i64> {
        Ok(layout
            .spare_shares(missing, |name| self.pool.backend(name).is_some())?
            .clamp(0, self.max_spare()))
    }

    /// The documents that hold the changes of entry `seq`: the entry itself, or the parts of the
    /// snapshot that has replaced it.
    pub(super) fn documents_of(&self, seq: i64) -> Vec<JournalPack> {
        let seq = seq.max(self.state.trimmed);
        let start = self
            .documents
            .partition_point(|document| document.id.seq < seq);
        self.documents[start..]
            .iter()
            .copied()
            .take_while(|document| document.id.seq == seq)
            .collect()
    }

    /// The spare shares of entry `seq` at backends that are up.
    pub(super) fn reachable(&self, seq: i64) -> i64 {
        let inherited = || self.state.inherited_spare(|name| self.pool.is_up(name));
        self.documents_of(seq)
            .iter()
            .map(|document| document.reachable)
            .min()
            .or_else(inherited)
            .unwrap_or(ABSENT)
    }

    /// Whether a recovery could reach entry `seq` after losing `spare` backends.
    pub(super) fn journal_survives(&self, seq: i64, spare: i64) -> bool {
        let mut needed = self
            .documents
            .iter()
            .take_while(|document| document.id.seq <= seq.max(self.state.trimmed));
        !self.state.snapshot_due
            && seq <= self.state.flushed
            && needed.all(|document| document.stored >= spare)
    }

    /// Whether the backends confirm `spare` spare shares of entry `seq`, or of the snapshot that
    /// has replaced it.
    pub(super) async fn confirms_entry(&mut self, seq: i64, spare: i64) -> Result<bool> {
        let documents = self.documents_of(seq);
        for document in &documents {
            if self
                .confirmed_spare(document.id.number)
                .await?
                .unwrap_or(ABSENT)
                < spare
            {
                return Ok(false);
            }
        }
        Ok(!documents.is_empty())
    }

    /// Whether the backends confirm every share of the newest snapshot.
    pub(super) async fn confirms_snapshot(&mut self) -> Result<bool> {
        self.confirms_entry(self.state.trimmed, self.max_spare())
            .await
    }

    /// Asks the backends for a pack's shares, and returns how many spare shares they confirm, or
    /// `None` if the pack is dead or gone. Shares that turn out to be bad are noted in the catalog.
    pub(super) async fn confirmed_spare(&mut self, number: i64) -> Result<Option<i64>> {
        if let Some(spare) = self.confirmed_spare.get(&number) {
            return Ok(Some(*spare));
        }
        let record = self
            .disposal
            .journal
            .query(move |db| packs::one(db, number))
            .await?;
        let Some(PackRow {
            pack, dead: false, ..
        }) = record
        else {
            return Ok(None);
        };
        let answers = join_all(
            pack.layout
                .shares()
                .iter()
                .map(|index| self.is_there(&pack, index)),
        )
        .await;
        let answered = |answer| {
            pack.layout
                .shares()
                .iter()
                .filter(|index| answers[*index] == answer)
                .collect::<ShareSet>()
        };
        let bad = answered(Some(false));
        let spare = pack
            .layout
            .spare_shares(pack.missing | bad | answered(None), |_| true)?;
        if !(bad - pack.missing).is_empty() {
            self.disposal
                .catalog
                .write(false, move |tx| {
                    packs::mark(tx.db, &pack, Checked::bad(bad))
                })
                .await?;
        }
        self.confirmed_spare.insert(number, spare);
        Ok(Some(spare))
    }

    /// Whether a share is stored, or `None` if its backend does not answer. For a share of data
    /// only the size is checked, since providers bill for reading. A share of a journal document is
    /// read back: it is small, and all objects depend on it.
    async fn is_there(&self, pack: &Pack, index: usize) -> Option<bool> {
        if pack.info.id.kind != Kind::Data {
            let _memory = self
                .disposal
                .shares
                .memory()
                .take(pack.info.share_len as usize)
                .await
                .ok()?;
            return match self.disposal.shares.fetch_share(pack, index).await.ok()? {
                Verdict::Unknown(_) => None,
                verdict => Some(matches!(verdict, Verdict::Intact(_))),
            };
        }
        let backend = self.pool.backend(&pack.layout.places[index].backend)?;
        match backend.size(pack.share_id(index)).await {
            Ok(size) => Some(size == u64::from(pack.info.share_len)),
            Err(Fault::Absent) => Some(false),
            Err(_) => None,
        }
    }
}
