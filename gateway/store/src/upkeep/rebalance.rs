//! Brings every pack to the configured backends and code. If a pack's code is still acceptable,
//! single shares are moved; otherwise the pack is coded anew. Progress is recorded in the catalog,
//! so a run that is cut off only needs to be started again.

use std::{sync::Arc, time::Duration};

use futures::{TryStreamExt, future::join_all};
use tokio::time::{Instant, sleep};

use super::{
    Upkeep,
    compact::Rewriter,
    compare, crosscheck,
    handle::PARALLEL,
    lease::{Lease, POLL},
    mend,
    purge::purge,
    relocate::Relocation,
    repair,
    rewrite::mark_empty_packs_dead,
    scrub, sweep, trim,
};
use crate::{
    Error, Result,
    backend::{Backend, Marker},
    catalog::packs,
    disposal::Quarantine,
    error::quoted,
    name::Kind,
    pack::{Pack, ShareSet},
    pool::Pool,
    shares::Verdict,
};

/// How long other gateways get to take up the new configuration.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(15);

/// Writes markers at backends that are new or were emptied. This step comes first, since the store
/// may be unable to open without those backends.
pub(super) async fn mark_new_backends(upkeep: &Upkeep, lease: &mut Lease<'_>) -> Result<()> {
    let pool = upkeep.pool();
    pool.probe().await;
    // If no pack at all is readable, the likely cause is disks that are not mounted, and their
    // empty mount points must not be marked.
    let totals = upkeep.catalog.read(packs::totals).await?;
    if !totals.is_empty()
        && totals.iter().all(|total| {
            pool.spare_shares(&total.layout, ShareSet::NONE)
                .is_ok_and(|spare| spare < 0)
        })
    {
        lease.report_down("it cannot be read");
        return Err(Error::Unavailable(lease.report.problems.join("; ")));
    }
    for backend in pool.active.iter().filter(|backend| !backend.is_up()) {
        if backend.read_marker().await != Ok(Marker::Absent) {
            continue;
        }
        let name = backend.name();
        if let Some(mount) = unmounted_disk(upkeep, backend).await? {
            lease.report.problem(format!(
                "`{name}` lay on a disk at {mount}, where none is mounted now. Mount it or its \
                 successor there, or give the backend another `url`"
            ));
            continue;
        }
        match backend.holds_ours().await {
            Ok(None | Some(true)) => {
                if let Err(fault) = backend.write_marker(upkeep.env.random()).await {
                    lease.report.problem(fault);
                }
            }
            Ok(Some(false)) => lease
                .report
                .problem(format!("`{name}` holds shares of another store")),
            Err(fault) => lease.report.problem(format!("`{name}`: {fault}")),
        }
    }
    Ok(())
}

/// The mount point that a folder used to lie under, if nothing is mounted there now.
async fn unmounted_disk(upkeep: &Upkeep, backend: &Backend) -> Result<Option<String>> {
    let recorded = upkeep
        .catalog
        .state()
        .await?
        .backend(backend.name())
        .mount
        .take();
    let Some(((old_path, old_mount), (path, mount))) =
        recorded.zip(compare::mount_of(upkeep, backend).await?)
    else {
        return Ok(None);
    };
    Ok((old_path == path && mount.len() < old_mount.len()).then_some(old_mount))
}

pub(super) async fn run(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    let pool = upkeep.pool();
    if !pool.is_whole() {
        lease.report_down("nothing was moved");
        return Ok(());
    }
    wait_for_same_pool(upkeep, &pool).await?;
    crosscheck::after_migration(upkeep, lease).await?;
    lease.disposal.begin().await?;
    scrub::check_unverified(upkeep, lease).await?;
    // The journal is moved first, by writing a snapshot: a recovery with the new configuration
    // needs the journal before anything else.
    trim_journal(upkeep, lease).await?;
    // Packs that were still being written during one pass are moved by the next.
    for _ in 0..3 {
        let before = lease.report.problems.len();
        let left = count_misplaced(upkeep, &pool).await?;
        if left == 0 {
            break;
        }
        lease.expect(left);
        move_packs(upkeep, &pool, lease).await?;
        if count_misplaced(upkeep, &pool).await? > 0 {
            trim_journal(upkeep, lease).await?;
        }
        if lease.report.problems.len() > before {
            break;
        }
    }
    scrub::check_listings(upkeep, lease, &pool.up()).await?;
    repair::run(upkeep, lease).await?;
    purge(upkeep, lease).await?;
    sweep::run(upkeep, lease, Quarantine::Keep).await?;
    upkeep.space.restore_ballast(true).await?;
    let retired: Vec<_> = pool
        .backends
        .iter()
        .filter(|backend| backend.options.retired)
        .map(|backend| backend.name().to_owned())
        .collect();
    if !retired.is_empty() && !upkeep.catalog.state().await?.set_aside.is_empty() {
        lease.report.problem(format!(
            "a history is set aside, and was not moved: keep {} until `strew salvage --apply` and \
             this have run again",
            quoted(&retired)
        ));
    }
    if let left @ 1.. = count_misplaced(upkeep, &pool).await? {
        lease.report.problem(format!(
            "packs that are not where they should be yet: {left}; run this again"
        ));
    }
    Ok(())
}

async fn trim_journal(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    trim::write_snapshot(upkeep, lease).await?;
    trim::mark_replaced_dead(upkeep).await?;
    purge(upkeep, lease).await.map(drop)
}

/// Waits until every process uses this pool. A process with the old pool would not find the shares
/// that move.
async fn wait_for_same_pool(upkeep: &Upkeep, pool: &Pool) -> Result<()> {
    let id = pool.id;
    let start = Instant::now();
    upkeep.catalog.set(move |state| state.pool = id).await?;
    while start.elapsed() < RELOAD_TIMEOUT {
        upkeep.journal.fence.may_read()?;
        let others = upkeep.presence.others().await?;
        if others.iter().all(|other| other.pool == id) {
            return Ok(());
        }
        sleep(POLL).await;
    }
    Err(Error::Setup(
        "another gateway has other backends or another code: give it this configuration and SIGHUP"
            .into(),
    ))
}

/// How many packs do not conform to the pool's backends and code.
pub(super) async fn count_misplaced(upkeep: &Upkeep, pool: &Pool) -> Result<u64> {
    let totals = upkeep.catalog.read(packs::totals).await?;
    totals
        .iter()
        .map(|total| {
            Ok(if pool.conforms(&total.layout)? {
                0
            } else {
                total.packs as u64
            })
        })
        .sum()
}

/// One pass over all data packs, which moves or re-codes each that does not conform to the pool.
async fn move_packs(upkeep: &Arc<Upkeep>, pool: &Pool, lease: &mut Lease<'_>) -> Result<()> {
    let began = upkeep.journal.commit_empty_entry().await?;
    let mut pages = packs::stream(&upkeep.catalog, 0).try_chunks(PARALLEL);
    let mut rewriter = Rewriter::default();
    while let Some(page) = pages.try_next().await.map_err(|error| error.1)? {
        let mut moves = Vec::new();
        for record in page {
            let pack = &record.pack;
            let number = record.pack.number();
            if pack.info.id.kind != Kind::Data || pool.conforms(&pack.layout)? {
                continue;
            } else if record.live == 0 {
                upkeep
                    .journal
                    .commit(move |tx| mark_empty_packs_dead(tx, &[number]))
                    .await?;
            } else if pool.accepts(&*pack.layout.code()?) {
                moves.push(record.pack);
            } else {
                rewriter.add(upkeep, lease, record).await?;
            }
        }
        let results = join_all(
            moves
                .iter()
                .map(|pack| move_shares(upkeep, pool, pack, began)),
        )
        .await;
        for (pack, moved) in moves.iter().zip(results) {
            lease.report.packs_rewritten += u64::from(lease.report.tolerate(moved)? == Some(true));
            lease.step(pack.info.share_len.into()).await?;
        }
    }
    rewriter.flush(upkeep, lease).await
}

/// Moves a pack's shares that lie outside the pool to backends that have no share of the pack.
/// Returns false if the pack has died or moved meanwhile.
async fn move_shares(upkeep: &Upkeep, pool: &Pool, pack: &Pack, began: i64) -> Result<bool> {
    let leaving = (0..pack.layout.places.len()).filter(|&index| {
        pool.layout
            .index_of(&pack.layout.places[index].backend)
            .is_none()
    });
    let free = pool
        .active
        .iter()
        .filter(|backend| pack.layout.index_of(backend.name()).is_none());
    let moves: Vec<_> = leaving.zip(free.cloned()).collect();
    let mut relocation = Relocation::new(pack, began);
    for (index, backend) in moves {
        let _memory = upkeep.memory.upkeep.take(mend::memory_for(pack)).await?;
        let share = match upkeep.shares.fetch_share(pack, index).await? {
            Verdict::Intact(share) => share,
            _ => mend::rebuild(upkeep, pack)
                .await?
                .shares?
                .swap_remove(index),
        };
        relocation.put(upkeep, index, &backend, share).await?;
    }
    relocation.commit(upkeep).await
}
