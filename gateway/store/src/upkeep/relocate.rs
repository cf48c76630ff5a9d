//! Stores shares of a pack under new names, at the same backends or at others. The shares under the
//! old names are left for the sweep. A share that goes to another account needs `clearance` first.

use std::sync::Arc;

use bytes::Bytes;

use super::Upkeep;
use crate::{
    Error, Result,
    backend::{Backend, Fault},
    catalog::{Change, packs},
    name::PackId,
    pack::{Layout, Pack, Place},
};

/// The move of some of one pack's shares. `layout` is the pack's layout with the shares stored so
/// far.
pub(super) struct Relocation<'a> {
    pack: &'a Pack,
    layout: Layout,
    /// The number of a journal entry that was committed for this move. It is part of the shares'
    /// new names.
    began: i64,
}

impl<'a> Relocation<'a> {
    pub(super) fn new(pack: &'a Pack, began: i64) -> Self {
        Self {
            pack,
            layout: Layout::clone(&pack.layout),
            began,
        }
    }

    pub(super) async fn put(
        &mut self,
        upkeep: &Upkeep,
        index: usize,
        backend: &Arc<Backend>,
        share: Bytes,
    ) -> Result<()> {
        upkeep
            .space
            .check_reserve_at(backend, share.len() as u64)
            .await?;
        let id = PackId {
            seq: self.began,
            ..self.pack.info.id
        };
        upkeep.catalog.begin_writing(id).await?;
        backend
            .put_share(id, share)
            .await
            .map_err(|fault| unwritable(backend, &fault))?;
        self.layout.places[index] = Place {
            backend: backend.name().into(),
            moved: Some(self.began),
        };
        Ok(())
    }

    /// Records the new layout, unless the pack has died or moved meanwhile. Returns whether the
    /// layout was recorded.
    pub(super) async fn commit(self, upkeep: &Upkeep) -> Result<bool> {
        let Self {
            pack,
            layout,
            began,
        } = self;
        let number = pack.number();
        let seen = pack.layout.clone();
        let stored = seen.shares() - pack.missing;
        let bytes = u64::from(pack.info.share_len);
        let commit = upkeep.journal.commit(move |tx| {
            tx.check_floor(began)?;
            if packs::one(tx.db, number)?.is_none_or(|now| now.dead || now.pack.layout != seen) {
                return Ok(false);
            }
            // The old shares take their room until the sweep, which then measures what is left.
            for index in stored
                .iter()
                .filter(|it| seen.places[*it] != layout.places[*it])
            {
                let name = seen.places[index].backend.clone();
                tx.state.usage.entry(name).or_default().leftover += bytes;
            }
            tx.record(Change::MovePack {
                pack: number,
                layout: layout.into(),
            })
            .map(|()| true)
        });
        commit.await
    }
}

pub(super) fn unwritable(backend: &Backend, fault: &Fault) -> Error {
    Error::Unavailable(format!(
        "a share cannot be written to `{}`: {fault}",
        backend.name()
    ))
}
