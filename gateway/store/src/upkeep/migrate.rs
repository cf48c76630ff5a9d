//! Carries out a planner's steps in one pass over the packs. Each step is recorded in the catalog, so
//! a pass that is cut off only needs to be started again.

use std::sync::Arc;

use bytes::Bytes;
use futures::{TryStreamExt, future::join_all};

use super::{
    Upkeep,
    clearance::{Clearance, Destination, clear},
    compact::Rewriter,
    handle::PARALLEL,
    lease::Lease,
    mend,
    plan::{Planner, Step},
    relocate::Relocation,
    rewrite::mark_empty_packs_dead,
};
use crate::{
    Result,
    catalog::{Tx, packs},
    pack::Pack,
    shares::Verdict,
};

/// The most packs whose moved shares are named after one journal entry. They share their layouts.
const BATCH: usize = 256;

/// Returns how many packs found no room.
pub(super) async fn run(
    upkeep: &Arc<Upkeep>,
    lease: &mut Lease<'_>,
    mut planner: Planner,
) -> Result<u64> {
    let mut batches = packs::stream(&upkeep.catalog, 0).try_chunks(BATCH);
    let mut rewriter = Rewriter::default();
    let mut without_room = 0;
    while let Some(batch) = batches.try_next().await.map_err(|error| error.1)? {
        let mut moves = Vec::new();
        for row in batch {
            let number = row.pack.number();
            match planner.step(&row)? {
                Step::Keep => {}
                Step::Drop => {
                    let drop = move |tx: &mut Tx| mark_empty_packs_dead(tx, &[number]);
                    upkeep.journal.commit(drop).await?;
                }
                Step::Move(destinations) => moves.push((row.pack, destinations)),
                Step::Reseal => rewriter.add(upkeep, lease, row).await?,
                Step::NoRoom => without_room += 1,
            }
        }
        if !moves.is_empty() {
            move_packs(upkeep, lease, &planner, &moves).await?;
        }
    }
    rewriter.flush(upkeep, lease).await?;
    Ok(without_room)
}

async fn move_packs(
    upkeep: &Upkeep,
    lease: &mut Lease<'_>,
    planner: &Planner,
    moves: &[(Pack, Vec<Destination>)],
) -> Result<()> {
    // The hold keeps the sweep from deleting the new shares before they are entered.
    let _hold = upkeep.presence.holds.take();
    let began = upkeep.journal.commit_empty_entry().await?;
    let is_welcome = |(_, destinations): &&(Pack, Vec<Destination>)| {
        let mut backends = destinations.iter().map(|(_, backend)| backend);
        backends.all(|backend| planner.may_take_shares(backend))
    };
    let mut moves = moves.iter().filter(is_welcome);
    // Downloads are billed, so packs go one at a time until a destination has taken one.
    let mut at_once = 1;
    while let group = Vec::from_iter(moves.by_ref().take(at_once))
        && !group.is_empty()
    {
        let moving = group
            .iter()
            .map(|(pack, destinations)| move_shares(upkeep, pack, destinations, began));
        for ((pack, _), moved) in group.iter().zip(join_all(moving).await) {
            if lease.report.tolerate(moved)? == Some(true) {
                lease.report.packs_rewritten += 1;
                at_once = PARALLEL;
            }
            lease.step(pack.info.share_len.into()).await?;
        }
    }
    Ok(())
}

/// Copies shares to their destinations, rebuilding those that cannot be read. Returns false if the
/// pack has changed since the step was planned.
async fn move_shares(
    upkeep: &Upkeep,
    pack: &Pack,
    destinations: &[Destination],
    began: i64,
) -> Result<bool> {
    let Clearance::Granted(pack) = clear(upkeep, pack, destinations.to_vec()).await? else {
        return Ok(false);
    };
    let _memory = upkeep.memory.upkeep.take(mend::memory_for(&pack)).await?;
    let mut relocation = Relocation::new(&pack, began);
    let mut rebuilt = Vec::new();
    for (index, backend) in destinations {
        let name = (pack.number(), *index);
        let kept = upkeep.refused_move.lock().take_if(|(it, _)| *it == name);
        let share = if let Some((_, share)) = kept {
            share
        } else if let Verdict::Intact(share) = upkeep.shares.fetch_share(&pack, *index).await? {
            share
        } else {
            if rebuilt.is_empty() {
                rebuilt = mend::rebuild(upkeep, &pack).await?.shares?;
            }
            rebuilt[*index].clone()
        };
        let stored = relocation.put(upkeep, *index, backend, share.clone()).await;
        if stored.is_err() {
            // A copy, since `share` may be a slice of all the pack's shares.
            *upkeep.refused_move.lock() = Some((name, Bytes::copy_from_slice(&share)));
        }
        stored?;
    }
    relocation.commit(upkeep).await
}
