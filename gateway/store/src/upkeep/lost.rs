//! Reports what is still wrong when a job ends: bad shares by backend, and the objects that cannot
//! be read.

use std::{collections::HashSet, sync::Arc};

use super::{Upkeep, lease::Lease};
use crate::{
    Error, LostObject, Result,
    catalog::{
        Db, buckets,
        chunks::{self, ChunkRow},
        packs::{self, Incomplete},
        runs,
        versions::{self, VersionRow},
    },
    model::Body,
    name::{Fingerprint, Kind},
    pack::{Pack, ShareSet},
};

const MAX_OBJECTS: usize = 10_000;

/// Chunks that cannot be read.
#[derive(Default)]
struct Losses {
    /// The packs in which no chunk can be read. Pack 0 stands for the chunks that were lost in a
    /// gap of the journal.
    packs: HashSet<i64>,
    /// The unreadable chunks of other packs.
    chunks: HashSet<Fingerprint>,
}

pub(super) async fn report(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    let mut losses = Losses::default();
    lease.report.bad_shares.clear();
    for group in upkeep.journal.query(packs::incomplete).await? {
        for index in group.missing.iter() {
            *lease
                .report
                .bad_shares
                .entry(group.layout.places[index].backend.clone())
                .or_default() += group.packs;
        }
        let group = Arc::new(group);
        let mut after = 0;
        while group.is_lost()?
            && let page = page(upkeep, &group, after).await?
            && let Some(last) = page.last()
        {
            after = last.number();
            for pack in &page {
                lease.report.tolerate(losses.add(upkeep, pack).await)?;
                lease.step(pack.info.len.into()).await?;
            }
        }
    }
    report_absent_backends(upkeep, lease).await?;
    let has_gap_losses = upkeep.journal.query(chunks::any_lost_in_gap).await?;
    if !losses.packs.is_empty() || !losses.chunks.is_empty() || has_gap_losses {
        losses.packs.insert(0);
        list_lost_objects(upkeep, lease, Arc::new(losses)).await?;
    }
    // Chunks that only an unfinished upload lacks do not count as a loss.
    let has_gap_losses = has_gap_losses && !lease.report.lost.is_empty();
    upkeep
        .catalog
        .set(move |state| state.had_gap_losses = has_gap_losses)
        .await
}

/// Reports the backends that are no longer active, still have shares, and are down or not
/// configured.
async fn report_absent_backends(upkeep: &Upkeep, lease: &mut Lease<'_>) -> Result<()> {
    let pool = upkeep.pool();
    for total in upkeep
        .journal
        .query(packs::totals)
        .await?
        .iter()
        .filter(|total| total.packs > 0)
    {
        let needed = if pool.spare_shares(&total.layout, ShareSet::NONE)? < 0 {
            "some data cannot be read"
        } else {
            "some data is less safe"
        };
        let names = total.layout.places.iter().map(|place| &place.backend);
        for name in names.filter(|name| pool.position(name).is_none() && !pool.is_up(name)) {
            let why = if pool.backend(name).is_some() {
                "is down"
            } else {
                "is not configured"
            };
            lease.report.problem(format!(
                "backend `{name}` {why} and still has shares, so {needed}"
            ));
        }
    }
    Ok(())
}

/// The next page of the packs in `group`, after pack number `after`.
pub(super) async fn page(
    upkeep: &Upkeep,
    group: &Arc<Incomplete>,
    after: i64,
) -> Result<Vec<Pack>> {
    let group = group.clone();
    let page = upkeep
        .journal
        .query(move |db| packs::incomplete_page(db, &group, after))
        .await?;
    Ok(page.into_iter().map(|record| record.pack).collect())
}

impl Losses {
    /// Reads a pack that has fewer than k good shares, and notes the chunks that are lost. Shares
    /// that are damaged in different stripes may still yield every chunk.
    async fn add(&mut self, upkeep: &Upkeep, pack: &Pack) -> Result<()> {
        if pack.info.id.kind != Kind::Data {
            upkeep
                .catalog
                .set(|state| state.snapshot_due = true)
                .await?;
            return Err(Error::Damaged(
                "part of the journal is beyond repair; `strew gc` writes it anew".into(),
            ));
        }
        let number = pack.number();
        let slots = upkeep
            .journal
            .query(move |db| chunks::in_pack(db, number))
            .await?;
        let _memory = upkeep
            .memory
            .upkeep
            .take(3 * pack.info.len as usize)
            .await?;
        let opened = upkeep.shares.read_slots(pack, &slots, None).await?;
        let unread = slots
            .iter()
            .zip(&opened.payloads)
            .filter(|(_, payload)| payload.is_none());
        match opened.error {
            Some(Error::Damaged(_)) if unread.clone().count() == slots.len() => {
                self.packs.insert(number);
            }
            Some(Error::Damaged(_)) => self.chunks.extend(unread.map(|(slot, _)| slot.fingerprint)),
            Some(error) => return Err(error),
            None => {}
        }
        Ok(())
    }

    /// Whether an object with this body needs a chunk or a run that is lost.
    fn affect(&self, db: &mut Db, body: &Body) -> Result<bool> {
        for run in &body.content.runs {
            let pieces = runs::pieces(db, &run.id)?;
            let is_lost = |chunk: &ChunkRow| {
                self.packs.contains(&chunk.pack) || self.chunks.contains(&chunk.slot.fingerprint)
            };
            let records = chunks::find(db, pieces.iter().map(|piece| &piece.fingerprint))?;
            if pieces.is_empty()
                || records
                    .iter()
                    .any(|record| record.as_ref().is_none_or(is_lost))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

async fn list_lost_objects(
    upkeep: &Upkeep,
    lease: &mut Lease<'_>,
    losses: Arc<Losses>,
) -> Result<()> {
    let mut after = None;
    loop {
        let losses = losses.clone();
        let page = upkeep.journal.query(move |db| {
            let page = versions::page(db, after)?;
            let mut lost = Vec::new();
            for VersionRow { bucket, info, body } in &page {
                if losses.affect(db, body)?
                    && let Some(bucket) = buckets::by_id(db, *bucket)?
                {
                    lost.push(LostObject {
                        bucket: bucket.name,
                        key: info.key.clone(),
                        version: info.version.to_string(),
                    });
                }
            }
            Ok((lost, page.last().map(VersionRow::place)))
        });
        let lost;
        (lost, after) = page.await?;
        lease.report.lost.extend(lost);
        if after.is_none() || lease.report.lost.len() >= MAX_OBJECTS {
            lease.report.lost.truncate(MAX_OBJECTS);
            return Ok(());
        }
        lease.step(0).await?;
    }
}
