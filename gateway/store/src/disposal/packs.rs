//! Deletes the shares of packs that the catalog has declared dead, where that can be proved to be
//! safe.

use super::{
    Disposal, Outcome,
    proven::{Proven, delete_all},
    safety::Safety,
};
use crate::{
    Result,
    catalog::{
        chunks,
        evidence::{self, Death},
        packs::{self, PackRow},
    },
    journal::snapshot,
    name::Kind,
    pack::{Pack, Place, ShareSet},
};

impl Disposal {
    /// Deletes the dead packs that have a proof. A pack keeps its row in the catalog for as long as
    /// it has a share at a backend that is down.
    pub(crate) async fn purge(&self) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        if self
            .journal
            .query(|db| packs::dead_page(db, 0))
            .await?
            .is_empty()
        {
            return Ok(outcome);
        }
        let mut safety = Safety::load(self).await?;
        let mut after = 0;
        while let page = self
            .journal
            .query(move |db| packs::dead_page(db, after))
            .await?
            && let Some(last) = page.last()
        {
            after = last.pack.number();
            // A long purge must notice a takeover, and a history that has been set aside since it
            // began.
            self.journal.sync().await?;
            let set_aside = self.catalog.state().await?.set_aside;
            let mut proved = Vec::new();
            for PackRow { pack, .. } in page {
                let is_kept =
                    safety.state.set_aside.keeps(pack.info.id) || set_aside.keeps(pack.info.id);
                if is_kept
                    || !pack
                        .layout
                        .places
                        .iter()
                        .any(|place| self.can_clear(&safety, place))
                {
                    continue;
                }
                match may_delete(self, &mut safety, &pack, &mut outcome).await? {
                    true => proved.push(pack),
                    false => outcome.waiting += 1,
                }
            }
            self.delete(&safety, proved, &mut outcome).await?;
        }
        Ok(outcome)
    }

    /// Whether a share can be deleted now, or be forgotten since its backend is no longer
    /// configured.
    fn can_clear(&self, safety: &Safety, place: &Place) -> bool {
        *place != Place::NOWHERE
            && safety
                .pool
                .backend(&place.backend)
                .is_none_or(|backend| self.may_delete_at(backend))
    }

    /// Deletes the shares of the `proved` packs, and notes in the catalog which shares are gone.
    async fn delete(
        &self,
        safety: &Safety<'_>,
        proved: Vec<Pack>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let mut cleared = vec![ShareSet::NONE; proved.len()];
        let mut proofs = Vec::new();
        for (pack_index, pack) in proved.iter().enumerate() {
            for (index, place) in pack
                .layout
                .places
                .iter()
                .enumerate()
                .filter(|(_, place)| self.can_clear(safety, place))
            {
                match safety.pool.backend(&place.backend) {
                    Some(backend) => proofs.push((
                        (pack_index, index),
                        Proven {
                            backend: backend.clone(),
                            share: pack.share_id(index),
                        },
                    )),
                    None => cleared[pack_index].insert(index),
                }
            }
        }
        for ((pack_index, index), deletion) in delete_all(proofs).await {
            if outcome.count(deletion, proved[pack_index].info.share_len.into()) {
                cleared[pack_index].insert(index);
            }
        }
        let done: Vec<_> = proved
            .into_iter()
            .zip(cleared)
            .filter(|(_, shares)| !shares.is_empty())
            .collect();
        outcome.deleted += done.len() as u64;
        self.catalog
            .write(false, move |tx| {
                done.iter()
                    .try_for_each(|(pack, shares)| packs::note_deleted(tx.db, pack, *shares))
            })
            .await
    }
}

/// Whether a dead pack has a proof. A journal document needs a confirmed snapshot that replaces it.
/// A data pack must hold no chunk, and the entry that records its death must be at the backends.
async fn may_delete(
    disposal: &Disposal,
    safety: &mut Safety<'_>,
    pack: &Pack,
    outcome: &mut Outcome,
) -> Result<bool> {
    if pack.info.id.kind != Kind::Data {
        return Ok(snapshot::replaces(safety.state.trimmed, pack.info.id)
            && safety.confirms_snapshot().await?);
    }
    safety.audit().await?;
    let number = pack.number();
    let death = disposal.journal.query(move |db| {
        if chunks::any_in_pack(db, number)? {
            Ok(None)
        } else {
            evidence::death(db, number)
        }
    });
    match death
        .await?
        .filter(|death| death.entry <= safety.state.flushed)
    {
        None => Ok(false),
        Some(death) if death.successors.is_empty() => is_dead(safety, pack, &death, outcome),
        Some(death) => is_replaced(safety, pack, &death).await,
    }
}

/// The proof for a pack that no object needs: the entry that records its death has as many spare
/// shares as the pack had. Backends that are down count for neither, so that deleting frees space
/// during an outage.
fn is_dead(safety: &Safety, pack: &Pack, death: &Death, outcome: &mut Outcome) -> Result<bool> {
    let pool = &safety.pool;
    let spare = pool
        .spare_shares(&pack.layout, death.missing)?
        .min(pool.spare_shares_of_new());
    let less_safe = safety
        .documents_of(death.entry)
        .into_iter()
        .filter(|document| document.reachable < spare);
    outcome
        .incomplete_entries
        .extend(less_safe.map(|document| document.id.number));
    Ok(safety.reachable(death.entry) >= spare)
}

/// The proof for a pack whose chunks have moved. Objects still need those chunks, so the successor
/// packs, and the journal entries that lead to them, must be stored as safely as the old pack was.
async fn is_replaced(safety: &mut Safety<'_>, pack: &Pack, death: &Death) -> Result<bool> {
    let spare = safety.spare_to_replace(&pack.layout, death.missing)?;
    if !safety.journal_survives(death.entry, spare) {
        return Ok(false);
    }
    for &(successor, entry) in &death.successors {
        // A successor that is dead itself is not checked: it has passed its live chunks on to packs
        // that are in this list too.
        if safety
            .confirmed_spare(successor)
            .await?
            .is_some_and(|confirmed| confirmed < spare)
            || !safety.confirms_entry(entry, spare).await?
        {
            return Ok(false);
        }
    }
    Ok(true)
}
