//! Rebuilds missing and damaged shares from the others.

use std::sync::Arc;

use bytes::Bytes;
use futures::{TryStreamExt, future::join_all};

use super::{
    Lease, PARALLEL, bits, lost,
    relocate::{Relocation, unwritable},
    rewrite::rewrite,
    scrub, trim,
    verify::{Findings, note},
};
use crate::{
    Error, Result,
    backend::{Backend, Fault, Health, Marker, Need, Pool},
    catalog::packs,
    disposal::{Rebuilt, Verdict, fetch_share},
    engine::Engine,
    pack::{Kind, Layout, Pack},
};

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    let pool = engine.pool();
    for backend in &pool.backends {
        mend_marker(engine, backend).await;
    }
    scrub::check_unverified(engine, lease).await?;
    if pool.active.iter().any(|backend| backend.is_starved()) {
        engine.restore_ballast(false).await?;
    }
    let mut groups = engine.read(packs::incomplete).await?;
    groups.retain(|group| !targets(&pool, &group.layout, group.missing, Room::Free).is_empty());
    groups.sort_by_key(|group| pool.spare_shares(&group.layout, group.missing).unwrap_or(0));
    lease.expect(groups.iter().map(|group| group.packs).sum());
    for group in groups.into_iter().map(Arc::new) {
        let mut after = 0;
        while let page = lost::page(engine, &group, after).await?
            && let Some(last) = page.last()
        {
            after = last.number();
            for packs in page.chunks(PARALLEL) {
                for (pack, repaired) in
                    packs.iter().zip(join_all(packs.iter().map(|pack| repair(engine, pack, Room::Free))).await)
                {
                    lease.report.packs_checked += 1;
                    lease.report.packs_rewritten += u64::from(lease.report.tolerate(repaired)? == Some(true));
                    lease.step(pack.facts.len.into()).await?;
                }
            }
        }
    }
    // Parts of the journal that this catalog did not write, or cannot mend, are written anew as a whole.
    let state = engine.catalog.state().await?;
    let whole = pool.spare_shares(&pool.layout, 0)?;
    let is_weak =
        state.journal_is_broken || state.inherited_spare(|name| pool.is_up(name)).is_some_and(|spare| spare < whole);
    if state.snapshot_due && pool.is_whole() && (is_weak || has_weak_document(engine).await?) {
        trim::write_snapshot(engine, lease).await?;
        trim::bury_replaced(engine).await?;
    }
    lease.report.note_down(engine, "its shares were not rebuilt");
    for backend in pool.active.iter().filter(|backend| backend.is_starved()) {
        lease
            .report
            .problem(format!("backend `{}` is full or refuses writes, so its shares were not rebuilt", backend.name()));
    }
    lost::report(engine, lease).await?;
    let unplaced = lease.report.bad_shares.keys().find(|name| pool.layout.index_of(name).is_none()).cloned();
    unplaced.inspect(|name| lease.report.problem(format!("`{name}` gets no more shares: run `strew rebalance`")));
    Ok(())
}

async fn has_weak_document(engine: &Engine) -> Result<bool> {
    let is_weak =
        |record: packs::Record| std::future::ready(record.pack.facts.id.kind != Kind::Data && record.pack.missing != 0);
    packs::stream(&engine.catalog, 0).try_any(is_weak).await
}

/// Rewrites a corrupt marker. That is safe only if the backend holds shares named with our key, which proves that it is ours.
async fn mend_marker(engine: &Engine, backend: &Backend) {
    if matches!(backend.health(), Health::Unmarked(_))
        && backend.read_marker().await == Ok(Marker::Unreadable)
        && backend.holds_ours().await == Ok(Some(true))
    {
        let _ = backend.write_marker(engine.env.random()).await;
    }
}

/// The room that a repair may use.
#[derive(Clone, Copy, PartialEq)]
enum Room {
    Free,
    Ballast,
}

/// Those of `shares` that can be written now.
fn targets(pool: &Pool, layout: &Layout, shares: u64, room: Room) -> Vec<(usize, Arc<Backend>)> {
    let target = |index: usize| Some((index, pool.backend(&layout.places.get(index)?.backend)?.clone()));
    let takes_it = |backend: &Backend| {
        backend.is_up() && !backend.options.retired && (room == Room::Ballast || !backend.is_starved())
    };
    bits(shares).filter_map(target).filter(|(_, backend)| takes_it(backend)).collect()
}

/// Repairs one pack, even at backends that are full. Returns whether it is better off.
pub(super) async fn mend_with_ballast(engine: &Arc<Engine>, number: i64) -> Result<bool> {
    match engine.read(move |db| packs::one(db, number)).await? {
        Some(record) => repair(engine, &record.pack, Room::Ballast).await,
        None => Ok(false),
    }
}

/// Returns whether the pack is better off.
async fn repair(engine: &Arc<Engine>, pack: &Pack, room: Room) -> Result<bool> {
    let memory = engine.memory.upkeep.take(weight(pack)).await?;
    // What the catalog has noted is no proof, so each share is looked at first.
    let mut findings = Findings::default();
    let mut bad = Vec::new();
    for (index, backend) in targets(&engine.pool(), &pack.layout, pack.missing, room) {
        let verdict = fetch_share(engine, pack, index).await?;
        findings.add(engine, pack, index, &verdict);
        if matches!(verdict, Verdict::Absent | Verdict::Damaged(_)) {
            bad.push((index, backend, verdict));
        }
    }
    note(engine, pack, 0, findings.good).await?;
    let mut is_better = findings.good != 0;
    if !bad.is_empty() {
        let rebuilt = rebuild(engine, pack).await?;
        is_better |= match &rebuilt.shares {
            Ok(shares) => store(engine, pack, &rebuilt, shares, bad, room).await?,
            // What can still be read of it goes into a new pack; the rest is reported.
            Err(Error::Damaged(_)) if pack.facts.id.kind == Kind::Data => {
                drop(memory);
                rewrite(engine, vec![pack.clone()], engine.pool().quorum).await?.emptied > 0
            }
            Err(Error::Damaged(_)) => engine.catalog.set(|state| state.snapshot_due = true).await.map(|()| false)?,
            Err(error) => return Err(error.clone()),
        };
    }
    match findings.unread.first() {
        Some((backend, cause)) => {
            Err(Error::Unavailable(format!("a share at `{backend}` cannot be read, and was left alone: {cause}")))
        }
        None => Ok(is_better),
    }
}

/// Stores the rebuilt shares that are `bad`. Returns whether any was stored.
async fn store(
    engine: &Engine,
    pack: &Pack,
    rebuilt: &Rebuilt,
    shares: &[Bytes],
    bad: Vec<(usize, Arc<Backend>, Verdict)>,
    room: Room,
) -> Result<bool> {
    let put = |(index, backend, verdict): (usize, Arc<Backend>, Verdict)| async move {
        if let Verdict::Damaged(damage) = verdict {
            let overwritten =
                rebuilt.overwrite(damage).await.filter(|result| !matches!(result, Err(Fault::Refused(_))));
            return (index, backend, overwritten);
        }
        let put = || backend.put_share(pack.share_id(index), shares[index].clone());
        let mut stored = put().await;
        if stored.is_err()
            && room == Room::Ballast
            && backend.give_up_ballast(pack.facts.share_len.into(), Need::Upkeep).await
        {
            stored = put().await;
        }
        (index, backend, Some(stored))
    };
    let mut written = 0;
    let mut elsewhere = Vec::new();
    let mut outcome = Ok(());
    for (index, backend, stored) in join_all(bad.into_iter().map(put)).await {
        match stored {
            Some(Ok(())) => written |= 1 << index,
            Some(Err(fault)) => outcome = Err(unwritable(&backend, &fault)),
            None => elsewhere.push((index, backend)),
        }
    }
    note(engine, pack, 0, written).await?;
    if elsewhere.is_empty() {
        return outcome.map(|()| written != 0);
    }
    // A recovery looks for the journal under its first names only.
    if pack.facts.id.kind != Kind::Data {
        engine.catalog.set(|state| state.snapshot_due = true).await?;
        return outcome.map(|()| written != 0);
    }
    let _hold = engine.holds.take();
    let mut relocation = Relocation::new(pack, engine.mark().await?);
    for (index, backend) in elsewhere {
        relocation.put(engine, index, &backend, shares[index].clone()).await?;
    }
    outcome.and(relocation.commit(engine).await)
}

/// The memory that [`rebuild`] takes.
pub(super) fn weight(pack: &Pack) -> usize {
    pack.facts.len as usize + pack.facts.share_len as usize * pack.layout.places.len()
}

/// Codes a pack anew, and notes the shares that turn out to be bad.
pub(super) async fn rebuild(engine: &Engine, pack: &Pack) -> Result<Rebuilt> {
    let rebuilt = Rebuilt::of(engine, pack).await?;
    note(engine, pack, rebuilt.bad, 0).await.map(|()| rebuilt)
}
