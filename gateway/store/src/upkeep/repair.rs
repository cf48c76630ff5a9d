//! Rebuilds missing and damaged shares from the others.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;

use super::{Lease, PARALLEL, bits, lost, rewrite::rewrite, verify::note};
use crate::{
    Error, Result,
    backend::{Backend, Health, Marker, Pool},
    catalog::packs,
    engine::Engine,
    pack::{Fetch, Kind, Layout, Pack},
};

pub(super) async fn run(engine: &Arc<Engine>, lease: &mut Lease<'_>) -> Result<()> {
    let pool = engine.pool();
    for backend in &pool.backends {
        mend_marker(backend).await;
    }
    let mut groups = engine.read(packs::incomplete).await?;
    groups.retain(|group| !targets(&pool, &group.layout, group.missing).is_empty());
    groups.sort_by_key(|group| pool.spare_shares(&group.layout, group.missing).unwrap_or(0));
    lease.expect(groups.iter().map(|group| group.packs).sum());
    for group in groups.into_iter().map(Arc::new) {
        let mut after = 0;
        while let page = lost::page(engine, &group, after).await?
            && let Some(last) = page.last()
        {
            after = last.number();
            for packs in page.chunks(PARALLEL) {
                for (pack, repaired) in packs.iter().zip(join_all(packs.iter().map(|pack| repair(engine, pack))).await)
                {
                    lease.report.packs_checked += 1;
                    lease.report.packs_rewritten += u64::from(lease.report.tolerate(repaired)? == Some(true));
                    lease.step(pack.facts.len.into()).await?;
                }
            }
        }
    }
    lease.report.note_down(engine, "its shares were not rebuilt");
    lost::report(engine, lease).await?;
    let unplaced = lease.report.bad_shares.keys().find(|name| pool.layout.index_of(name).is_none()).cloned();
    unplaced.inspect(|name| lease.report.problem(format!("`{name}` gets no more shares: run `strew rebalance`")));
    Ok(())
}

/// A marker that cannot be read, beside shares that this master key named, is damaged and not a stranger's.
async fn mend_marker(backend: &Backend) {
    if matches!(backend.health(), Health::Unmarked(_))
        && backend.read_marker().await == Ok(Marker::Unreadable)
        && backend.holds_ours().await == Ok(Some(true))
    {
        let _ = backend.write_marker().await;
    }
}

/// Those of `shares` that can be written now.
fn targets(pool: &Pool, layout: &Layout, shares: u64) -> Vec<(usize, Arc<Backend>)> {
    let target = |index: usize| Some((index, pool.backend(&layout.places[index].backend)?.clone()));
    bits(shares).filter_map(target).filter(|(_, backend)| backend.is_up() && !backend.options.retired).collect()
}

/// Returns whether any share was written.
async fn repair(engine: &Arc<Engine>, pack: &Pack) -> Result<bool> {
    let memory = engine.memory.upkeep.take(weight(pack)).await?;
    let shares = match rebuild(engine, pack).await {
        // What can still be read of it goes into a new pack; the rest is reported.
        Err(Error::Damaged(_)) => {
            drop(memory);
            if pack.facts.id.kind != Kind::Data {
                return Ok(false);
            }
            return Ok(rewrite(engine, vec![pack.clone()], engine.pool().quorum).await?.emptied > 0);
        }
        shares => shares?,
    };
    let put = |(index, backend): (usize, Arc<Backend>)| {
        let (path, share) = (pack.share_id(index).path(&engine.keys), shares[index].clone());
        async move {
            let failed =
                |fault| Error::Unavailable(format!("a share cannot be written to `{}`: {fault}", backend.name()));
            backend.replace_share(&path, share).await.map(|()| 1 << index).map_err(failed)
        }
    };
    let puts: Vec<Result<u64>> =
        join_all(targets(&engine.pool(), &pack.layout, pack.missing).into_iter().map(put)).await;
    let written = puts.iter().flatten().sum();
    note(engine, pack, 0, written).await?;
    puts.into_iter().try_for_each(|put| put.map(drop)).map(|()| written != 0)
}

/// The memory that [`rebuild`] takes.
pub(super) fn weight(pack: &Pack) -> usize {
    pack.facts.len as usize + pack.facts.share_len as usize * pack.layout.places.len()
}

/// All shares of a pack, from blocks that pass their checks. Shares that fail theirs are noted.
pub(super) async fn rebuild(engine: &Engine, pack: &Pack) -> Result<Vec<Bytes>> {
    let mut fetch = Fetch::new(engine, pack, None)?;
    let decoded = fetch.checked().await;
    let (coder, error, bad) = (fetch.coder.clone(), fetch.error(), decoded.damaged | fetch.absent);
    drop(fetch);
    note(engine, pack, bad, 0).await?;
    if !decoded.whole {
        return Err(error);
    }
    let encode = move || {
        let mut encoder = coder.encoder();
        encoder.push(&decoded.bytes);
        encoder.finish()
    };
    Ok(engine.env.cpu(pack.facts.len as usize, encode).await)
}
