//! Chooses the backends of a new pack, and a spare for each that fails.

use std::{sync::Arc, time::Duration};

use crate::{
    Error, Result,
    backend::Backend,
    error::quoted,
    pack::{Layout, Place, Receipt},
    pool::{Pool, Spread},
    room::{Account, Booking, Reading},
};

/// A backend lags if its writes take this many times as long as the others', and [`LAG_MARGIN`]
/// more.
const LAG_FACTOR: u32 = 4;
const LAG_MARGIN: Duration = Duration::from_millis(250);

/// The room at a backend that a pack may take.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum MayTake {
    /// For clients' data.
    FreeRoom,
    /// For upkeep, which frees more than it takes.
    Reserve,
    /// For a journal entry, without which nothing can be deleted.
    Anything,
}

/// How fit a backend is to take a share now. Lower is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fitness {
    Sound,
    /// It is full, or a write has just failed or timed out.
    Failing,
    Down,
}

impl Fitness {
    pub(crate) fn of(backend: &Backend) -> Self {
        if !backend.is_up() {
            Self::Down
        } else if backend.ballast.is_starved() || backend.monitor.has_let_a_write_down() {
            Self::Failing
        } else {
            Self::Sound
        }
    }
}

/// The backends of one pack while it is written.
pub(super) struct Placing<'a> {
    pool: &'a Pool,
    /// `None` in a pool without spares, where there is nothing to choose.
    chooser: Option<Chooser>,
    /// The position of each share's backend among the active ones.
    positions: Vec<usize>,
    /// The backends that have been chosen for any share.
    tried: Vec<usize>,
    receipts: Vec<Receipt>,
}

/// What picking backends for one pack takes.
pub(super) struct Chooser {
    pub(super) spread: Spread,
    pub(super) reading: Arc<Reading>,
    pub(super) booking: Booking,
    pub(super) share_len: usize,
    pub(super) may_take: MayTake,
}

impl<'a> Placing<'a> {
    /// Picks n backends. One that is down or failing is picked only if no other can be: its share
    /// is then left to repair, since a domain never takes more than its part.
    pub(super) fn begin(pool: &'a Pool, mut chooser: Option<Chooser>) -> Result<Self> {
        let positions = match &mut chooser {
            Some(chooser) => chooser.pick_all(pool)?,
            None => (0..pool.active.len()).collect(),
        };
        let receipt =
            |(share, position): (usize, &usize)| Receipt::new(share, &pool.active[*position].site);
        Ok(Self {
            pool,
            chooser,
            receipts: positions.iter().enumerate().map(receipt).collect(),
            tried: positions.clone(),
            positions,
        })
    }

    pub(super) fn position(&self, share: usize) -> usize {
        self.positions[share]
    }

    /// Gives a share whose write has failed to a spare, and returns whether there was one.
    pub(super) fn use_spare(&mut self, share: usize) -> bool {
        let pool = self.pool;
        let Some(chooser) = &mut self.chooser else {
            return false;
        };
        let mut others = self.positions.clone();
        others.remove(share);
        let is_spare = |position: usize| {
            let backend = &pool.active[position];
            !self.tried.contains(&position)
                && backend.is_up()
                && pool.may_send(&self.receipts, pool.code.k(), share, backend)
        };
        let Some(spare) = chooser.pick_one(pool, &others, is_spare) else {
            return false;
        };
        self.receipts
            .push(Receipt::new(share, &pool.active[spare].site));
        self.tried.push(spare);
        self.positions[share] = spare;
        true
    }

    pub(super) fn finish(self) -> (Layout, Option<Booking>) {
        let place = |position: &usize| Place::at(self.pool.active[*position].name());
        let layout = Layout {
            code: self.pool.descriptor.clone(),
            places: self.positions.iter().map(place).collect(),
            receipts: self.receipts,
        };
        (layout, self.chooser.map(|chooser| chooser.booking))
    }
}

impl Chooser {
    fn pick_all(&mut self, pool: &Pool) -> Result<Vec<usize>> {
        let ranking = Ranking::new(pool, self.share_len, self.may_take);
        self.booking.add(pool, &self.reading, |accounts| {
            let rooms: Vec<_> = accounts.iter().map(Account::room).collect();
            let rank = |position: usize| ranking.rank(position, &accounts[position]);
            self.spread.pick_all(&rooms, rank).ok_or_else(|| {
                let full = (0..rooms.len()).filter(|position| rank(*position).is_none());
                let names: Vec<_> = full.map(|it| pool.active[it].name().to_owned()).collect();
                Error::Full(format!(
                    "this needs {} bytes at each of {} backends, and {} cannot give that. Delete \
                     objects and run `strew gc`, or raise a quota",
                    self.share_len,
                    pool.code.n(),
                    quoted(&names)
                ))
            })
        })
    }

    fn pick_one(
        &mut self,
        pool: &Pool,
        taken: &[usize],
        is_allowed: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let ranking = Ranking::new(pool, self.share_len, self.may_take);
        let picked = self.booking.add(pool, &self.reading, |accounts| {
            let rooms: Vec<_> = accounts.iter().map(Account::room).collect();
            let rank = |position: usize| {
                let rank = ranking.rank(position, &accounts[position]);
                rank.filter(|_| is_allowed(position))
            };
            let level = self.spread.capacity(&rooms);
            Ok(Vec::from_iter(self.spread.pick(&rooms, level, taken, rank)))
        });
        picked.ok()?.pop()
    }
}

/// Orders the active backends for a share, by all but the amount of their room.
struct Ranking<'a> {
    pool: &'a Pool,
    share_len: usize,
    may_take: MayTake,
    /// A backend whose writes usually take longer than this lags.
    longest_write: Duration,
}

impl<'a> Ranking<'a> {
    fn new(pool: &'a Pool, share_len: usize, may_take: MayTake) -> Self {
        let usual = |backend: &Arc<Backend>| backend.monitor.usual_write_time(share_len);
        let mut times: Vec<_> = pool.active.iter().filter_map(usual).collect();
        times.sort_unstable();
        let median = times.get(times.len().saturating_sub(1) / 2).copied();
        Self {
            pool,
            share_len,
            may_take,
            longest_write: median.unwrap_or_default() * LAG_FACTOR + LAG_MARGIN,
        }
    }

    /// Lower is better; `None` if the share does not fit.
    fn rank(&self, position: usize, account: &Account) -> Option<impl Ord + use<>> {
        let backend = &self.pool.active[position];
        let needs_reserve = account.room() < self.share_len as i64;
        let overflows = account.room_with_reserve() < self.share_len as i64;
        let fits = match self.may_take {
            MayTake::FreeRoom => !needs_reserve,
            MayTake::Reserve => !overflows,
            MayTake::Anything => true,
        };
        let lags = backend.monitor.usual_write_time(self.share_len) > Some(self.longest_write);
        fits.then_some((Fitness::of(backend), overflows, needs_reserve, lags))
    }
}
