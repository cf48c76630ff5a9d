//! Seals a pack and stores its shares.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::Instant;

use super::{
    MayTake, ShareStore,
    place::{Chooser, Placing},
};
use crate::{
    Result,
    backend::{Backend, Fault},
    environment::CODING_SPEEDUP,
    name::{Kind, PackId},
    pack::{Item, Pack, ShareSet, Slot, seal_pack},
    pool::{Gathered, Pool, gather},
    room::Booking,
};

/// A journal entry is placed by accounts of up to this age, so that a commit needs no query for it.
const ENTRY_ACCOUNTS_AGE: Duration = Duration::from_secs(1);

/// A pack whose shares are stored, and that the catalog does not have yet.
pub(crate) struct Written {
    pub(crate) pack: Pack,
    pub(crate) slots: Vec<Slot>,
    /// Keep it until the catalog counts the pack.
    pub(crate) booking: Option<Booking>,
}

impl ShareStore {
    /// Seals `items` and scatters the shares, of which `quorum` must arrive. Shares that a failed
    /// attempt leaves behind are swept by gc.
    pub(crate) async fn write_pack(
        &self,
        pool: &Arc<Pool>,
        id: PackId,
        items: Vec<Item>,
        quorum: usize,
        may_take: MayTake,
    ) -> Result<Written> {
        let keys = self.keys.clone();
        let env = self.env.clone();
        let descriptor = pool.descriptor.clone();
        let bytes = items.iter().map(Item::len).sum::<usize>() / CODING_SPEEDUP;
        let sealing = self.env.cpu(bytes, move || {
            seal_pack(&keys, &env, &descriptor, id, items)
        });
        // Record the name in the catalog before any share is written, so that gc can prove that a
        // failed write's leftovers are ours. A journal entry needs no record, because its name says
        // who wrote it.
        let noting = async {
            if id.kind == Kind::Journal {
                Ok(())
            } else {
                self.catalog.begin_writing(id).await
            }
        };
        let ((info, slots, shares), ()) = futures::try_join!(sealing, noting)?;
        pool.check_can_store(quorum).await?;
        let chooser = self.chooser(pool, shares[0].len(), may_take).await?;
        let mut placing = Placing::begin(pool, chooser)?;
        let missing = scatter(pool, &mut placing, id, &shares, quorum).await?;
        let (layout, booking) = placing.finish();
        let pack = Pack {
            info,
            layout: Arc::new(layout),
            missing,
        };
        Ok(Written {
            pack,
            slots,
            booking,
        })
    }

    async fn chooser(
        &self,
        pool: &Arc<Pool>,
        share_len: usize,
        may_take: MayTake,
    ) -> Result<Option<Chooser>> {
        if !pool.has_spares() {
            return Ok(None);
        }
        let max_age = match may_take {
            MayTake::Anything => ENTRY_ACCOUNTS_AGE,
            MayTake::FreeRoom | MayTake::Reserve => Duration::ZERO,
        };
        Ok(Some(Chooser {
            reading: self.ledger.read(&self.catalog, pool, max_age).await?,
            spread: pool.spread(),
            booking: self.ledger.open(share_len),
            share_len,
            may_take,
        }))
    }
}

/// Stores each share at its backend or, if that fails, at a spare. Returns the shares that did not
/// arrive.
async fn scatter(
    pool: &Pool,
    placing: &mut Placing<'_>,
    id: PackId,
    shares: &[Bytes],
    quorum: usize,
) -> Result<ShareSet> {
    // Starved backends get no data, unless the pack needs every share. Such a pack comes from
    // compaction, or was admitted when no backend was starved.
    let skips_starved = id.kind == Kind::Data && quorum < shares.len();
    let start = Instant::now();
    let mut missing = ShareSet::all(shares.len());
    let mut all_faults = Vec::new();
    let mut round: Vec<_> = missing.iter().collect();
    while !round.is_empty() {
        let positions: Vec<_> = round.iter().map(|it| placing.position(*it)).collect();
        let backends: Vec<_> = positions
            .iter()
            .map(|it| pool.active[*it].clone())
            .collect();
        let put = |index: usize, backend: Arc<Backend>| {
            let share = shares[round[index]].clone();
            async move {
                if skips_starved && backend.ballast.is_starved() {
                    return Err(Fault::Full("it is full, or refuses writes".into()));
                }
                backend.put_share(id, share).await
            }
        };
        let needed = quorum.saturating_sub(shares.len() - missing.len());
        let Gathered { answers, faults } =
            gather(&backends, needed, shares[0].len(), start, put).await;
        for (index, ()) in answers {
            missing.remove(round[index]);
        }
        all_faults.extend(faults.into_iter().map(|(it, fault)| (positions[it], fault)));
        round.retain(|share| missing.contains(*share) && placing.use_spare(*share));
    }
    if shares.len() - missing.len() >= quorum {
        Ok(missing)
    } else {
        Err(pool.write_shortage(quorum, &all_faults))
    }
}
