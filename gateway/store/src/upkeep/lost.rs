//! Reports what is still wrong when a job ends: bad shares by backend, and the objects that cannot be read.

use std::{collections::HashSet, sync::Arc};

use super::{Lease, bits};
use crate::{
    Bucket, Error, LostObject, ObjectInfo, Result,
    catalog::{
        Body, Db, Run, args, chunks,
        packs::{self, Incomplete},
    },
    engine::Engine,
    pack::{Fingerprint, Kind, Pack, read_slots},
};

const MOST_OBJECTS: usize = 10_000;

/// Chunks that cannot be read.
#[derive(Default)]
struct Losses {
    /// Those with none that can. Pack 0 stands for what a gap in the journal took.
    packs: HashSet<i64>,
    chunks: HashSet<Fingerprint>,
}

pub(super) async fn report(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    let mut losses = Losses::default();
    lease.report.bad_shares.clear();
    for group in engine.read(packs::incomplete).await? {
        for index in bits(group.missing) {
            *lease.report.bad_shares.entry(group.layout.places[index].backend.clone()).or_default() += group.packs;
        }
        let (group, mut after) = (Arc::new(group), 0);
        while group.is_lost()?
            && let page = page(engine, &group, after).await?
            && let Some(last) = page.last()
        {
            after = last.number();
            for pack in &page {
                lease.report.tolerate(losses.add(engine, pack).await)?;
                lease.step(pack.facts.len.into()).await?;
            }
        }
    }
    let gaps = "SELECT 1 FROM chunks WHERE pack = 0 AND refs > 0 UNION ALL SELECT 1 FROM runs WHERE LENGTH(pieces) < 2 LIMIT 1";
    if !losses.packs.is_empty() || !losses.chunks.is_empty() || engine.read(|db| db.row(gaps, &[])).await?.is_some() {
        losses.packs.insert(0);
        list(engine, lease, Arc::new(losses)).await?;
    }
    Ok(())
}

pub(super) async fn page(engine: &Engine, group: &Arc<Incomplete>, after: i64) -> Result<Vec<Pack>> {
    let group = group.clone();
    let page = engine.read(move |db| packs::incomplete_page(db, &group, after)).await?;
    Ok(page.into_iter().map(|record| record.pack).collect())
}

impl Losses {
    /// Shares that are damaged in different places may still give every chunk, so this tries.
    async fn add(&mut self, engine: &Engine, pack: &Pack) -> Result<()> {
        if pack.facts.id.kind != Kind::Data {
            engine.catalog.set(|state| state.snapshot_due = true).await?;
            return Err(Error::Damaged("part of the journal is beyond repair; `strew gc` writes it anew".into()));
        }
        let number = pack.number();
        let slots = engine.read(move |db| chunks::in_pack(db, number)).await?;
        let _memory = engine.memory.upkeep.take(3 * pack.facts.len as usize).await?;
        let opened = read_slots(engine, pack, &slots, None).await?;
        let unread = slots.iter().zip(&opened.payloads).filter(|(_, payload)| payload.is_none());
        match opened.error {
            Some(Error::Damaged(_)) if unread.clone().count() == slots.len() => drop(self.packs.insert(number)),
            Some(Error::Damaged(_)) => self.chunks.extend(unread.map(|(slot, _)| slot.fingerprint)),
            Some(error) => return Err(error),
            None => {}
        }
        Ok(())
    }

    fn touch(&self, db: &mut Db, body: &Body) -> Result<bool> {
        for run in &body.content.runs {
            let pieces = Run::load(db, &run.id)?;
            let is_lost =
                |it: &chunks::Record| self.packs.contains(&it.pack) || self.chunks.contains(&it.slot.fingerprint);
            let records = chunks::find(db, pieces.iter().map(|piece| &piece.fingerprint))?;
            if pieces.is_empty() || records.iter().any(|record| record.as_ref().is_none_or(is_lost)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Walks all versions: no index leads from a chunk back to them, as it would serve only in a disaster.
async fn list(engine: &Engine, lease: &mut Lease<'_>, losses: Arc<Losses>) -> Result<()> {
    let mut after = Some((0, String::new(), 0));
    while let Some((bucket, key, rank)) = after.take().filter(|_| lease.report.lost.len() < MOST_OBJECTS) {
        let losses = losses.clone();
        let page = engine.read(move |db| {
            let sql =
                "SELECT key, rank, state, info, body, bucket FROM versions WHERE (bucket, key, rank) > ($1, $2, $3)
                       ORDER BY bucket, key, rank LIMIT 100";
            let (mut lost, mut last) = (Vec::new(), None);
            for row in db.rows(sql, args![bucket, &key, rank])? {
                let (info, bucket) = (ObjectInfo::from_row(&row)?, row.int(5)?);
                if losses.touch(db, &row.decode(4)?)?
                    && let Some(bucket) = db.body::<Bucket>("SELECT body FROM buckets WHERE id = $1", args![bucket])?
                {
                    lost.push(LostObject {
                        bucket: bucket.name,
                        key: info.key.clone(),
                        version: info.version.to_string(),
                    });
                }
                last = Some((bucket, info.key, info.rank));
            }
            Ok((lost, last))
        });
        let lost;
        (lost, after) = page.await?;
        lease.report.lost.extend(lost);
        lease.step(0).await?;
    }
    lease.report.lost.truncate(MOST_OBJECTS);
    Ok(())
}
