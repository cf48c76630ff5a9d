//! Clears the sending of an existing pack's share to an account that has not had it.
//!
//! The receipt is in the journal before the share leaves. So no crash, and no loss of the host, lets
//! a later move overlook what a provider has been sent.

use std::sync::Arc;

use super::Upkeep;
use crate::{
    Result,
    backend::Backend,
    catalog::{Change, Lineage, SetAside, Tx, packs},
    pack::{Layout, Pack, Receipt},
    pool::{Pool, was_sent},
};

/// A share's index, and the backend that it is to go to.
pub(super) type Destination = (usize, Arc<Backend>);

pub(super) enum Clearance {
    /// The shares may be sent. This is the pack with their receipts.
    Granted(Pack),
    /// Sending them could open the second lock, so the pack has to be resealed instead.
    Barred,
    /// The pack has died or moved since it was looked up.
    Outdated,
}

/// All shares that a pack may have sent, if that is known. It is not known for a pack that a history
/// which this catalog has not followed could have moved.
pub(super) fn known_receipts(
    pool: &Pool,
    set_aside: &SetAside,
    lineage: &Lineage,
    pack: &Pack,
) -> Option<Vec<Receipt>> {
    let id = pack.info.id;
    let is_in_doubt = set_aside.keeps(id) || id.seq < lineage.last_settled();
    pool.receipts(&pack.layout).filter(|_| !is_in_doubt)
}

/// Checks that shares of a data pack may go to these destinations, and records that they will.
pub(super) async fn clear(
    upkeep: &Upkeep,
    pack: &Pack,
    destinations: Vec<Destination>,
) -> Result<Clearance> {
    let pool = upkeep.pool();
    let pack = pack.clone();
    let commit = upkeep
        .journal
        .commit(move |tx| record_receipts(tx, &pool, pack, destinations));
    commit.await
}

fn record_receipts(
    tx: &mut Tx,
    pool: &Pool,
    pack: Pack,
    mut destinations: Vec<Destination>,
) -> Result<Clearance> {
    let number = pack.number();
    if packs::one(tx.db, number)?.is_none_or(|now| now.dead || now.pack.layout != pack.layout) {
        return Ok(Clearance::Outdated);
    }
    destinations.retain(|(share, backend)| !was_sent(&pack.layout, *share, backend));
    if destinations.is_empty() {
        return Ok(Clearance::Granted(pack));
    }
    let lineage = Lineage::load(tx.db)?;
    let Some(mut receipts) = known_receipts(pool, &tx.state.set_aside, &lineage, &pack) else {
        return Ok(Clearance::Barred);
    };
    let needed = pack.layout.code()?.k();
    for (share, backend) in destinations {
        if !pool.may_send(&receipts, needed, share, &backend) {
            return Ok(Clearance::Barred);
        }
        receipts.push(Receipt::new(share, &backend.site));
    }
    let layout = Arc::new(Layout {
        receipts,
        ..Layout::clone(&pack.layout)
    });
    tx.record(Change::MovePack {
        pack: number,
        layout: layout.clone(),
    })?;
    Ok(Clearance::Granted(Pack { layout, ..pack }))
}
