//! What a rebalance would move, how long that would take, and what room it would leave.

use std::{collections::BTreeMap, sync::Arc};

use futures::TryStreamExt;
use tokio::time::Instant;

use super::{
    Upkeep,
    plan::{Goal, Planner, Step},
    rebalance::no_room,
};
use crate::{
    RebalancePlan, Result,
    backend::{Backend, Health, Marker},
    catalog::{
        Db, State,
        packs::{self, PackRow},
    },
    name::Kind,
    pack::{Pack, ShareSet, code_of},
    pool::{Pool, Spread},
    room::{self, Account},
    shares::Fetch,
};

/// A plan while its packs are counted.
struct Forecast {
    plan: RebalancePlan,
    pool: Arc<Pool>,
    /// The largest pack that would be read.
    sample: Option<Pack>,
}

pub(crate) async fn of_rebalance(upkeep: &Upkeep) -> Result<RebalancePlan> {
    let pool = upkeep.pool();
    let mut forecast = Forecast {
        plan: RebalancePlan::default(),
        pool: pool.clone(),
        sample: None,
    };
    for backend in &pool.active {
        forecast.plan.problems.extend(obstacle(backend).await);
    }
    let mut planner = Planner::new(upkeep, Goal::Conform).await?;
    forecast.count(upkeep, &mut planner).await?;
    if let Some(goal) = planner.levelling() {
        planner.goal = goal;
        forecast.count(upkeep, &mut planner).await?;
    }

    let Forecast {
        mut plan, sample, ..
    } = forecast;
    if plan.packs_without_room > 0 {
        plan.problems.push(no_room(plan.packs_without_room));
    }
    plan.free_bytes_after = planner.free_bytes();
    let state = upkeep.catalog.state().await?;
    if let Some(sample) = sample {
        plan.download_bytes_per_s = read_speed(upkeep, &sample).await?;
        plan.upload_bytes_per_s = write_speed(&pool, &state).or(plan.download_bytes_per_s);
    }
    let time = |bytes: u64, speed: Option<f64>| match bytes {
        0 => Some(0.0),
        _ => Some(bytes as f64 / speed?),
    };
    plan.seconds = time(plan.download_bytes, plan.download_bytes_per_s)
        .zip(time(plan.upload_bytes, plan.upload_bytes_per_s))
        .map(|(down, up)| down + up);
    let before = upkeep
        .catalog
        .read(move |db| free_before(db, &state, &pool));
    plan.free_bytes_before = before.await?;
    Ok(plan)
}

/// Why a backend would stop a rebalance. One without a marker does not: it is adopted.
async fn obstacle(backend: &Backend) -> Option<String> {
    let cause = backend.health().problem()?;
    let is_adopted = backend.monitor.answers() && backend.read_marker().await == Ok(Marker::Absent);
    let name = backend.name();
    (!is_adopted).then(|| format!("backend `{name}` is down, so nothing would be moved: {cause}"))
}

impl Forecast {
    /// Adds the planner's steps for all packs.
    async fn count(&mut self, upkeep: &Upkeep, planner: &mut Planner) -> Result<()> {
        let mut rows = packs::stream(&upkeep.catalog, 0);
        while let Some(row) = rows.try_next().await? {
            let lacking = self.lacking(&row.pack);
            let is_first_pass = matches!(planner.goal, Goal::Conform);
            // A rebalance also repairs the shares that stay.
            let mended = if is_first_pass {
                lacking
            } else {
                ShareSet::NONE
            };
            match planner.step(&row)? {
                Step::Keep => self.add_move(&row, mended, lacking)?,
                Step::Drop => {}
                Step::Move(destinations) => {
                    let moved: ShareSet = destinations.iter().map(|(share, _)| *share).collect();
                    self.add_move(&row, moved | mended, lacking)?;
                }
                Step::Reseal => {
                    let written = planner.resealed_share_bytes(&row) as u64;
                    self.plan.packs_to_reseal += 1;
                    self.add(
                        &row.pack,
                        row.live as u64,
                        written * self.pool.code.n() as u64,
                    );
                }
                Step::NoRoom => self.plan.packs_without_room += 1,
            }
        }
        Ok(())
    }

    /// The shares that cannot be copied, and would have to be rebuilt.
    fn lacking(&self, pack: &Pack) -> ShareSet {
        let is_away = |share: &usize| {
            let backend = self.pool.backend(&pack.layout.places[*share].backend);
            backend.is_none_or(|backend| backend.health() != Health::Up)
        };
        pack.missing | pack.layout.shares().iter().filter(is_away).collect()
    }

    fn add_move(&mut self, row: &PackRow, written: ShareSet, lacking: ShareSet) -> Result<()> {
        let pack = &row.pack;
        if written.is_empty() || row.live == 0 || pack.info.id.kind != Kind::Data {
            return Ok(());
        }
        let mut read = (written - lacking).len();
        if !(written & lacking).is_empty() {
            read += pack.layout.code()?.k();
        }
        let bytes = u64::from(pack.info.share_len);
        self.plan.packs_to_move += 1;
        self.add(pack, read as u64 * bytes, written.len() as u64 * bytes);
        Ok(())
    }

    fn add(&mut self, pack: &Pack, download: u64, upload: u64) {
        self.plan.download_bytes += download;
        self.plan.upload_bytes += upload;
        let largest = self.sample.as_ref().map_or(0, |it| it.info.len);
        if pack.info.len > largest {
            self.sample = Some(pack.clone());
        }
    }
}

/// The speed at which a pack is read now, if it can be.
async fn read_speed(upkeep: &Upkeep, pack: &Pack) -> Result<Option<f64>> {
    let _memory = upkeep
        .memory
        .upkeep
        .take(2 * pack.info.len as usize)
        .await?;
    let start = Instant::now();
    let is_read = Fetch::new(&upkeep.shares, pack, None)?
        .checked()
        .await
        .whole;
    let seconds = start.elapsed().as_secs_f64().max(1e-6);
    Ok(is_read.then(|| f64::from(pack.info.len) / seconds))
}

/// The speed at which a gateway has lately written packs. It sends the n shares side by side.
fn write_speed(pool: &Pool, state: &State) -> Option<f64> {
    let speeds = state.backends.values().map(|record| record.write_speed);
    let mut speeds: Vec<_> = speeds.filter(|speed| *speed > 0).collect();
    speeds.sort_unstable();
    let median = speeds.get(speeds.len() / 2)?;
    Some(*median as f64 * pool.code.n() as f64)
}

/// The free bytes with the code that most data has, at the backends that the store has used.
fn free_before(db: &mut Db, state: &State, pool: &Pool) -> Result<Option<u64>> {
    let totals = packs::totals(db)?;
    let mut by_code = BTreeMap::<&[u8], i64>::new();
    for total in totals.iter().filter(|total| total.packs > 0) {
        *by_code.entry(&total.layout.code).or_default() += total.bytes;
    }
    let commonest = by_code.into_iter().max_by_key(|(_, bytes)| *bytes);
    let code = code_of(commonest.map_or(&pool.descriptor, |(code, _)| code))?;
    let is_used = |backend: &&Arc<Backend>| {
        let name = backend.name();
        backend.is_up() || totals.iter().any(|it| it.layout.index_of(name).is_some())
    };
    let backends: Vec<_> = pool.backends.iter().filter(is_used).cloned().collect();
    if backends.len() < code.n() {
        return Ok(None);
    }
    let domains: Vec<_> = backends.iter().map(|it| it.site.domain()).collect();
    let spread = Spread::new(code.k(), code.n(), &domains);
    let accounts = room::accounts(db, state, pool, &backends)?;
    Ok(room::limited(&spread, &accounts, Account::room))
}
