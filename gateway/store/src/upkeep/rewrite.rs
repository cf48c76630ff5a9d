//! Moves the live chunks of packs into a new one: to compact them, to re-code them, or to save what can be saved.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use tokio::time::Instant;

use super::{Lease, gc};
use crate::{
    Error, Result,
    catalog::{Change, chunks, packs},
    engine::Engine,
    pack::{Item, Kind, Pack, PackId, Payload, read_slots},
    write::pack_bytes,
};

pub(super) struct Rewritten {
    /// Packs that are dead now.
    pub(super) emptied: u64,
    /// Why a chunk stayed behind.
    error: Option<Error>,
}

/// Gathers packs until their live chunks fill a new one.
#[derive(Default)]
pub(super) struct Rewriter {
    sources: Vec<Pack>,
    bytes: usize,
    /// Deleting the old packs takes an audit of the catalog, so it gets a tenth of the time at most.
    next_purge: Option<Instant>,
}

impl Rewriter {
    pub(super) async fn add(
        &mut self,
        engine: &Arc<Engine>,
        lease: &mut Lease<'_>,
        record: packs::Record,
    ) -> Result<()> {
        let full = pack_bytes(engine, &engine.pool());
        if self.bytes + record.live as usize > full || self.sources.len() >= 1000 {
            self.flush(engine, lease).await?;
        }
        self.bytes += record.live as usize;
        self.sources.push(record.pack);
        Ok(())
    }

    /// The new pack gets all n shares, so that nothing ends up less safe than it was.
    pub(super) async fn flush(&mut self, engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
        let bytes = std::mem::take(&mut self.bytes);
        let mut groups = vec![std::mem::take(&mut self.sources)];
        while let Some(mut group) = groups.pop().filter(|group| !group.is_empty()) {
            match rewrite(engine, group.clone(), engine.pool().code.n()).await {
                // Each that is done makes room for the next.
                Err(Error::Full(_)) if self.next_purge.take().is_some() => {
                    gc::purge(engine, lease).await?;
                    groups.push(group);
                }
                Err(Error::Full(_)) if group.len() > 1 => groups.extend([group.split_off(group.len() / 2), group]),
                result => {
                    let Some(Rewritten { emptied, error }) = lease.report.tolerate(result)? else { continue };
                    lease.report.packs_rewritten += emptied;
                    lease.report.tolerate(error.map_or(Ok(()), Err))?;
                    let start = Instant::now();
                    if self.next_purge.is_none_or(|time| time <= start) {
                        gc::purge(engine, lease).await?;
                        self.next_purge = Some(start + 10 * start.elapsed());
                    }
                }
            }
        }
        lease.step(2 * bytes as u64).await
    }
}

pub(super) async fn rewrite(engine: &Engine, sources: Vec<Pack>, quorum: usize) -> Result<Rewritten> {
    let (pool, numbers) = (engine.pool(), sources.iter().map(Pack::number).collect::<Vec<_>>());
    let wanted = numbers.clone();
    let slots: Vec<_> = engine.read(move |db| wanted.iter().map(|pack| chunks::in_pack(db, *pack)).collect()).await?;
    let bytes: usize = slots.iter().flatten().map(|slot| slot.len as usize).sum();
    let share_bytes = ((bytes + bytes / 16) / pool.code.k()) as u64;
    engine.check_reserve(&pool.active, share_bytes).await?;
    let largest = sources.iter().map(|pack| pack.facts.len as usize).max().unwrap_or(0);
    let _memory = engine.memory.upkeep.take(bytes + (2 * largest).max(bytes * pool.code.n() / pool.code.k())).await?;

    let (mut items, mut origins, mut error) = (Vec::new(), HashMap::new(), None);
    for (pack, slots) in sources.iter().zip(slots).filter(|(_, slots)| !slots.is_empty()) {
        let opened = read_slots(engine, pack, &slots, None).await?;
        error = error.or(opened.error);
        for (slot, payload) in slots.iter().zip(opened.payloads) {
            // A chunk that another run moved between two of the queries is in two lists.
            if let Some(Payload { bytes, compressed }) = payload
                && origins.insert(slot.fingerprint, pack.number()).is_none()
            {
                let payload = Payload { bytes: Bytes::copy_from_slice(&bytes), compressed };
                items.push(Item { fingerprint: slot.fingerprint, payload, size: slot.size });
            }
        }
    }
    if items.is_empty() {
        return Ok(Rewritten { emptied: 0, error });
    }

    let hold = engine.holds.take();
    let id = || PackId::new(Kind::Data, hold.since, 0, engine.env.random_id());
    // Copies of the handles only, for a second try.
    let again = (sources.len() == 1).then(|| items.clone());
    let mut written = Pack::write(engine, &pool, id(), items, quorum).await;
    if let (Err(Error::Full(_)), Some(items)) = (&written, again)
        && pool.give_up_ballast_for(share_bytes).await
    {
        written = Pack::write(engine, &pool, id(), items, quorum).await;
    }
    let (pack, mut slots) = written?;
    let enter = engine.commit(move |tx| {
        tx.check_floor(pack.facts.id.seq)?;
        let mut now = chunks::find(tx.db, slots.iter().map(|slot| &slot.fingerprint))?.into_iter();
        slots.retain(|slot| now.next().flatten().map(|record| record.pack) == origins.get(&slot.fingerprint).copied());
        tx.record(Change::PutPack { pack, slots })?;
        gc::bury_empty(tx, &numbers)
    });
    Ok(Rewritten { emptied: enter.await?, error })
}
