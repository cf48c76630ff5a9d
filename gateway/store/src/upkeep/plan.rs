//! Decides, pack by pack, which shares have to move and where to. It does no I/O after it is built,
//! so a rebalance and its dry run decide alike.

use std::sync::Arc;

use super::{
    Upkeep,
    clearance::{Destination, known_receipts},
};
use crate::{
    Result,
    backend::Backend,
    catalog::packs::PackRow,
    journal::aside::CatalogPosition,
    name::Kind,
    pack::{Layout, Pack, Receipt, ShareSet},
    pool::{Pool, Spread, was_sent},
    room::{self, Account},
    shares::Fitness,
};

/// Shares are moved only to gain at least this part of the pool's size in free room.
const WORTHWHILE_PART: i64 = 50;

/// What shares are moved for.
pub(super) enum Goal {
    /// Every pack gets the configured backends and code.
    Conform,
    /// Full backends give shares to those that have room to spare, until the pool has this capacity.
    Level(i64),
    /// Spares stand in for the backends of these names.
    Replace(Vec<String>),
}

/// What becomes of one pack.
pub(super) enum Step {
    Keep,
    /// It holds no chunk, so it is declared dead.
    Drop,
    Move(Vec<Destination>),
    /// Its chunks go into a new pack, under a new secret.
    Reseal,
    /// It has to move, and cannot.
    NoRoom,
}

pub(super) struct Planner {
    pub(super) goal: Goal,
    pool: Arc<Pool>,
    spread: Spread,
    position: CatalogPosition,
    /// The accounts of the active backends, as they will be after the steps so far and a sweep.
    accounts: Vec<Account>,
}

impl Planner {
    pub(super) async fn new(upkeep: &Upkeep, goal: Goal) -> Result<Self> {
        let pool = upkeep.pool();
        let load = upkeep.catalog.read(move |db| {
            let position = CatalogPosition::load_any_format(db)?;
            let accounts = room::accounts_when_adopted(db, &position.state, &pool)?;
            Ok(Self {
                goal,
                spread: pool.spread(),
                pool,
                position,
                accounts: accounts.into_iter().map(Account::swept).collect(),
            })
        });
        load.await
    }

    /// The bytes that can be written after the steps so far.
    pub(super) fn free_bytes(&self) -> Option<u64> {
        room::limited(&self.spread, &self.accounts, Account::room)
    }

    /// The goal of levelling, if moving shares would free enough room, or relieve a backend that is
    /// over its quota. That is so after an account was added to a pool that is filling up.
    pub(super) fn levelling(&self) -> Option<Goal> {
        let sizes: Vec<_> = self.accounts.iter().map(Account::size).collect();
        let size = self.spread.capacity(&sizes);
        let shares: i64 = self.accounts.iter().map(|account| account.shares).sum();
        let possible = size - shares / self.spread.shares() as i64;
        let stranded = possible - self.spread.capacity(&self.rooms());
        let is_overfull = |account: &Account| account.room_with_reserve() < 0;
        if !self.pool.has_spares() {
            None
        } else if stranded > size / WORTHWHILE_PART {
            Some(Goal::Level(possible))
        } else {
            let is_any_overfull = self.accounts.iter().any(is_overfull);
            is_any_overfull.then_some(Goal::Level(0))
        }
    }

    /// The shares of a pack that the goal does not let stay where they are.
    pub(super) fn leaving(&self, layout: &Layout, missing: ShareSet) -> ShareSet {
        let Goal::Replace(failing) = &self.goal else {
            return self.pool.misplaced(&self.spread, layout);
        };
        let leaves = |share: &usize| {
            let name = &layout.places[*share].backend;
            failing.contains(name) && (missing.contains(*share) || !self.pool.is_up(name))
        };
        layout.shares().iter().filter(leaves).collect()
    }

    /// Decides what becomes of a pack, and counts that as done. Documents are kept: a snapshot
    /// replaces them.
    pub(super) fn step(&mut self, row: &PackRow) -> Result<Step> {
        let pack = &row.pack;
        if pack.info.id.kind != Kind::Data {
            return Ok(Step::Keep);
        }
        let has_good_code = self.pool.accepts(&*pack.layout.code()?);
        let leaving = self.leaving(&pack.layout, pack.missing);
        let conforms = has_good_code && leaving.is_empty();
        let leaving = match self.goal {
            Goal::Level(level) if conforms && row.live > 0 => self.surplus(pack, level),
            Goal::Level(_) => ShareSet::NONE,
            Goal::Conform if !has_good_code => pack.layout.shares(),
            Goal::Conform | Goal::Replace(_) => leaving,
        };
        if leaving.is_empty() {
            return Ok(Step::Keep);
        }
        if row.live == 0 {
            self.vacate(pack, pack.layout.shares());
            return Ok(Step::Drop);
        }
        if has_good_code && let Some(moves) = self.moves(pack, leaving) {
            self.vacate(pack, leaving);
            for (_, position) in &moves {
                self.accounts[*position].add_shares(pack.info.share_len.into());
            }
            let destination = |(share, to): (usize, usize)| (share, self.pool.active[to].clone());
            return Ok(Step::Move(moves.into_iter().map(destination).collect()));
        }
        // Resealing such a pack frees nothing, so only the operator's rebalance may do that.
        let is_kept = self.position.state.set_aside.keeps(pack.info.id);
        let may_reseal = !is_kept || matches!(self.goal, Goal::Conform);
        Ok(match (may_reseal && self.reseal(row), &self.goal) {
            (true, _) => Step::Reseal,
            (false, Goal::Level(_)) => Step::Keep,
            (false, _) => Step::NoRoom,
        })
    }

    /// The bytes of each share that resealing a pack writes.
    pub(super) fn resealed_share_bytes(&self, row: &PackRow) -> i64 {
        // A sixty-fourth is the mean padding.
        (row.live + row.live / 64) / self.spread.needed() as i64
    }

    fn rooms(&self) -> Vec<i64> {
        self.accounts.iter().map(Account::room).collect()
    }

    /// The positions, among the active backends, of these shares of a pack.
    fn positions(&self, pack: &Pack, shares: ShareSet) -> Vec<usize> {
        let position = |share: usize| self.pool.position(&pack.layout.places[share].backend);
        shares.iter().filter_map(position).collect()
    }

    fn vacate(&mut self, pack: &Pack, shares: ShareSet) {
        for position in self.positions(pack, shares) {
            self.accounts[position].add_shares(-i64::from(pack.info.share_len));
        }
    }

    /// Whether the goal lets a backend take shares now.
    pub(super) fn may_take_shares(&self, backend: &Backend) -> bool {
        match &self.goal {
            Goal::Replace(failing) => {
                Fitness::of(backend) == Fitness::Sound
                    && !failing.iter().any(|name| name == backend.name())
            }
            Goal::Conform | Goal::Level(_) => true,
        }
    }

    /// The shares whose move would bring the pool closer to a capacity of `level`.
    fn surplus(&self, pack: &Pack, level: i64) -> ShareSet {
        let bytes = i64::from(pack.info.share_len);
        let mut rooms = self.rooms();
        let holders = self.positions(pack, pack.layout.shares());
        let mut places = holders.clone();
        let mut fullest_first: Vec<_> = (0..places.len()).collect();
        fullest_first.sort_by_key(|share| rooms[places[*share]]);
        let mut surplus = ShareSet::NONE;
        for share in fullest_first {
            let mut others = places.clone();
            let from = others.remove(share);
            let fits = |to: usize| (!holders.contains(&to) && rooms[to] >= bytes).then_some(());
            let Some(to) = self.spread.pick(&rooms, level, &others, fits) else {
                continue;
            };
            let mut after = rooms.clone();
            after[from] += bytes;
            after[to] -= bytes;
            let shortfall = self.spread.shortfall(&rooms, level);
            if shortfall > 0 && shortfall - self.spread.shortfall(&after, level) > bytes / 2 {
                rooms = after;
                places[share] = to;
                surplus.insert(share);
            }
        }
        surplus
    }

    /// A backend's position for each share that is `leaving`. `None` if one has no backend that it
    /// fits at and may be sent to.
    fn moves(&self, pack: &Pack, leaving: ShareSet) -> Option<Vec<(usize, usize)>> {
        let CatalogPosition { state, lineage } = &self.position;
        let mut receipts = known_receipts(&self.pool, &state.set_aside, lineage, pack)?;
        let bytes = i64::from(pack.info.share_len);
        let rooms = self.rooms();
        let level = match self.goal {
            Goal::Level(level) => level,
            _ => self.spread.capacity(&rooms),
        };
        let mut taken = self.positions(pack, pack.layout.shares() - leaving);
        let mut moves = Vec::new();
        for share in leaving.iter() {
            let rank = |to: usize| {
                let backend = &self.pool.active[to];
                let needs_reserve = rooms[to] < bytes;
                let fits = match self.goal {
                    Goal::Conform => self.accounts[to].room_with_reserve() >= bytes,
                    Goal::Level(_) | Goal::Replace(_) => !needs_reserve,
                };
                let is_allowed = pack.layout.index_of(backend.name()).is_none()
                    && self.may_take_shares(backend)
                    && self
                        .pool
                        .may_send(&receipts, self.spread.needed(), share, backend);
                // An account that has had this very share learns nothing, and is of no use to any
                // other share if k is 2.
                let is_new = !was_sent(&pack.layout, share, backend);
                let is_levelling = matches!(self.goal, Goal::Level(_));
                (fits && is_allowed).then_some((needs_reserve, is_new && !is_levelling))
            };
            let to = self.spread.pick(&rooms, level, &taken, rank)?;
            receipts.push(Receipt::new(share, &self.pool.active[to].site));
            taken.push(to);
            moves.push((share, to));
        }
        Some(moves)
    }

    /// Counts a pack as resealed, and returns true, if n backends have room for that.
    fn reseal(&mut self, row: &PackRow) -> bool {
        let bytes = self.resealed_share_bytes(row);
        let rank = |position: usize| {
            let account = &self.accounts[position];
            let fits = self.may_take_shares(&self.pool.active[position])
                && account.room_with_reserve() >= bytes;
            fits.then_some(account.room() < bytes)
        };
        let Some(positions) = self.spread.pick_all(&self.rooms(), rank) else {
            return false;
        };
        for position in positions {
            self.accounts[position].add_shares(bytes);
        }
        if !self.position.state.set_aside.keeps(row.pack.info.id) {
            self.vacate(&row.pack, row.pack.layout.shares());
        }
        true
    }
}
