//! How safe the store, or one object, is right now.

use std::collections::{BTreeMap, BTreeSet};

use super::{lease::Record, rebalance};
use crate::{
    BackendPlacement, BackendStatus, Job, JobStatus, Millis, Object, Placement, Result, SetAsideStatus, Status, Store,
    backend::Pool,
    catalog::{Db, Run, State, chunks, packs},
    pack::{Layout, Place},
    space,
};

impl Store {
    /// The state of the store, from the catalog and the last probes. It asks no backend.
    pub async fn status(&self) -> Result<Status> {
        let (engine, pool, now) = (&self.engine, self.engine.pool(), self.now());
        let packs_needing_rebalance = rebalance::astray(engine, &pool).await?;
        let status = engine.catalog.read(move |db| status(db, &pool, now)).await?;
        let cache_bytes = engine.cache.as_ref().map_or(0, |cache| cache.used_bytes());
        Ok(Status { packs_needing_rebalance, cache_bytes, ..status })
    }

    /// Where an object's shares lie.
    pub async fn placement(&self, object: &Object) -> Result<Placement> {
        let (pool, mut seen, mut backends) = (self.engine.pool(), BTreeSet::new(), BTreeMap::new());
        let state = self.engine.catalog.state().await?;
        let mut placement =
            Placement { survivable_losses: pool.spare_shares(&pool.layout, 0)?, ..Placement::default() };
        for run in object.content.runs.iter().map(|run| run.id) {
            let locate = self.engine.read(move |db| {
                let pieces = Run::load(db, &run)?;
                chunks::locate(db, &pieces.iter().map(|piece| piece.fingerprint).collect::<Vec<_>>())
            });
            let locations = locate.await?;
            placement.chunks += locations.len() as u64;
            if locations.is_empty() || locations.iter().any(Option::is_none) {
                placement.survivable_losses = placement.survivable_losses.min(-1);
            }
            for pack in locations.into_iter().flatten().map(|at| at.pack).filter(|pack| seen.insert(pack.number())) {
                placement.survivable_losses =
                    placement.survivable_losses.min(survivable(&pool, &state, &pack.layout, pack.missing)?);
                for (index, name) in pack.layout.places.iter().map(|place| &place.backend).enumerate() {
                    let new = || BackendPlacement { name: name.clone(), up: pool.is_up(name), shares: 0, missing: 0 };
                    let backend = backends.entry(name.clone()).or_insert_with(new);
                    *if pack.missing >> index & 1 == 1 { &mut backend.missing } else { &mut backend.shares } += 1;
                }
            }
        }
        Ok(Placement { packs: seen.len() as u64, backends: backends.into_values().collect(), ..placement })
    }
}

fn status(db: &mut Db, pool: &Pool, now: Millis) -> Result<Status> {
    let (state, totals, incomplete) = (State::load(db, false)?, packs::totals(db)?, packs::incomplete(db)?);
    let whole = totals.iter().filter(|total| total.packs > 0).map(|total| (&total.layout, 0));
    let all = whole.chain(incomplete.iter().map(|group| (&group.layout, group.missing)));
    let spares = all.map(|(layout, missing)| survivable(pool, &state, layout, missing)).collect::<Result<Vec<_>>>()?;
    // A journal that cannot be replayed survives nothing, though all data can be read.
    let inherited = if state.journal_is_broken { Some(0) } else { state.inherited_spare(|name| pool.is_up(name)) };
    let has_gap_losses = state.had_gap_losses && chunks::any_lost_in_gap(db)?;
    let whole = pool.spare_shares(&pool.layout, 0)?;
    let holders = totals.iter().filter(|total| total.packs > 0).flat_map(|total| &total.layout.places);
    let unconfigured: BTreeSet<_> =
        holders.map(|place| place.backend.clone()).filter(|name| pool.backend(name).is_none()).collect();
    let places =
        |total: &packs::Total| total.layout.places.iter().filter(|place| **place != Place::NOWHERE).count() as u64;
    let set_aside = &state.set_aside;
    let free = space::tightest(db, &state, &pool.active, true, None)?;
    Ok(Status {
        needed: pool.code.k(),
        shares: pool.code.n(),
        write_quorum: pool.quorum,
        backends: backends(db, &state, pool, &incomplete)?,
        survivable_losses: spares
            .into_iter()
            .chain(inherited)
            .chain(has_gap_losses.then_some(-1))
            .min()
            .unwrap_or(whole),
        packs_needing_repair: incomplete.iter().map(|group| group.packs).sum::<u64>()
            + u64::from(inherited.is_some_and(|spare| spare < whole)),
        packs_lost: incomplete
            .iter()
            .map(|group| Ok(if group.is_lost()? { group.packs } else { 0 }))
            .sum::<Result<u64>>()?
            + u64::from(has_gap_losses),
        packs_needing_rebalance: 0,
        packs: totals.iter().map(|total| total.packs as u64).sum(),
        objects: state.objects as u64,
        logical_bytes: state.logical_bytes as u64,
        deduplicated_bytes: state.chunk_bytes as u64,
        compressed_bytes: state.packed_bytes as u64,
        stored_bytes: totals
            .iter()
            .map(|total| (total.bytes as u64).saturating_mul(places(total)))
            .fold(0, u64::saturating_add),
        free_bytes: free.map(|(bytes, _)| (bytes.max(0) as u64).saturating_mul(pool.code.k() as u64)),
        cache_bytes: 0,
        jobs: jobs(db, now)?,
        quarantined_bytes: state.quarantined_bytes(),
        set_aside: (!set_aside.is_empty()).then(|| SetAsideStatus {
            found: !set_aside.seen.is_empty(),
            missing_backends: set_aside.unheard.iter().cloned().collect(),
        }),
        catalog_damage: state.damage.clone(),
        unconfigured_backends: unconfigured.into_iter().collect(),
    })
}

/// The losses that a pack is known to survive. A share that is not verified promises nothing, but is no loss either.
fn survivable(pool: &Pool, state: &State, layout: &Layout, missing: u64) -> Result<i64> {
    let verified = layout.spare_shares(missing, |name| pool.is_up(name) && pool.is_verified(state, name))?;
    Ok(verified.max(pool.spare_shares(layout, missing)?.min(0)))
}

fn backends(db: &mut Db, state: &State, pool: &Pool, incomplete: &[packs::Incomplete]) -> Result<Vec<BackendStatus>> {
    let mut backends = Vec::new();
    for (backend, account) in pool.backends.iter().zip(space::accounts(db, state, &pool.backends)?) {
        let lacks = |group: &&packs::Incomplete| {
            group.layout.index_of(backend.name()).is_some_and(|index| group.missing >> index & 1 == 1)
        };
        backends.push(BackendStatus {
            name: backend.name().into(),
            up: backend.is_up(),
            verified: pool.is_verified(state, backend.name()),
            problem: backend.problem(),
            retired: backend.options.retired,
            used_bytes: account.used,
            quarantined_bytes: state.backends.get(backend.name()).map_or(0, |record| record.quarantined),
            quota_bytes: backend.options.quota,
            free_bytes: account.free.map(|free| free.max(0) as u64),
            missing_shares: incomplete.iter().filter(lacks).map(|group| group.packs).sum(),
            latency_ms: backend.read_time(0).as_secs_f64() * 1e3,
            read_bytes_per_s: backend.read_bytes_per_s(),
            traffic: *backend.traffic.lock(),
        });
    }
    Ok(backends)
}

fn jobs(db: &mut Db, now: Millis) -> Result<Vec<JobStatus>> {
    let mut jobs = Vec::new();
    for job in [Job::Scrub, Job::QuickScrub, Job::Repair, Job::Gc, Job::Rebalance] {
        let record = Record::load(db, job)?;
        let (running, Record { done, total, finished, problem, .. }) = (record.is_running(db, now)?, record);
        if running || finished.is_some() {
            jobs.push(JobStatus { job, running, done, total, finished, clean: problem.is_none(), problem });
        }
    }
    Ok(jobs)
}
