//! A day of this gateway's traffic, kept in memory for the console's chart.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use strew_store::{Millis, Store};
use utoipa::ToSchema;

/// The resolution of the history, in milliseconds. It divides the interval of every [`Period`].
const TICK: Millis = 10_000;
const DAY: Millis = 86_400_000;

/// How far back to look.
#[derive(Clone, Copy, Debug, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Period {
    TenMinutes,
    #[default]
    Hour,
    Day,
}

impl Period {
    /// The length of one interval, and how many intervals the period has.
    pub fn intervals(self) -> (Millis, i64) {
        match self {
            Self::TenMinutes => (TICK, 60),
            Self::Hour => (60_000, 60),
            Self::Day => (DAY / 48, 48),
        }
    }
}

/// What clients moved in a stretch of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct Interval {
    /// When it began, in milliseconds since 1970.
    pub start_ms: i64,
    pub uploaded_bytes: u64,
    pub downloaded_bytes: u64,
}

/// The recent traffic of a store. A background task samples it until the last clone of this is
/// dropped.
#[derive(Clone)]
pub struct History {
    store: Store,
    ticks: Arc<Mutex<Ticks>>,
}

impl History {
    pub fn start(store: Store) -> Self {
        let ticks = Arc::<Mutex<Ticks>>::default();
        let sampled = store.clone();
        let weak = Arc::downgrade(&ticks);
        tokio::spawn(async move {
            while weak
                .upgrade()
                .map(|ticks| sample(&sampled, &mut ticks.lock()))
                .is_some()
            {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        Self { store, ticks }
    }

    /// Oldest first; the last one is still running.
    pub fn intervals(&self, period: Period) -> Vec<Interval> {
        let mut ticks = self.ticks.lock();
        let now = sample(&self.store, &mut ticks);
        ticks.intervals(now, period)
    }
}

fn sample(store: &Store, ticks: &mut Ticks) -> Millis {
    let now = store.now();
    let traffic = store.traffic();
    ticks.add(now, traffic.bytes_in, traffic.bytes_out);
    now
}

#[derive(Default)]
struct Ticks {
    /// One entry for each tick that had traffic, oldest first. There are at most `DAY / TICK`.
    busy: VecDeque<Interval>,
    /// The counters at the last sample.
    uploaded: u64,
    downloaded: u64,
}

impl Ticks {
    fn add(&mut self, now: Millis, uploaded: u64, downloaded: u64) {
        let tick = Interval {
            start_ms: now - now % TICK,
            uploaded_bytes: uploaded - std::mem::replace(&mut self.uploaded, uploaded),
            downloaded_bytes: downloaded - std::mem::replace(&mut self.downloaded, downloaded),
        };
        // Drops ticks from the future, which exist only after the clock was set back.
        while self.busy.pop_back_if(|last| last.start_ms > now).is_some() {}
        while self
            .busy
            .pop_front_if(|first| first.start_ms <= now - DAY)
            .is_some()
        {}
        match self.busy.back_mut() {
            Some(last) if last.start_ms == tick.start_ms => last.add(&tick),
            _ if tick.uploaded_bytes + tick.downloaded_bytes > 0 => self.busy.push_back(tick),
            _ => {}
        }
    }

    fn intervals(&self, now: Millis, period: Period) -> Vec<Interval> {
        let (length, count) = period.intervals();
        let first = now - now % length - (count - 1) * length;
        let mut intervals: Vec<_> = (0..count)
            .map(|index| Interval {
                start_ms: first + index * length,
                ..Interval::default()
            })
            .collect();
        for tick in self
            .busy
            .iter()
            .filter(|tick| (first..=now).contains(&tick.start_ms))
        {
            intervals[((tick.start_ms - first) / length) as usize].add(tick);
        }
        intervals
    }
}

impl Interval {
    fn add(&mut self, other: &Self) {
        self.uploaded_bytes += other.uploaded_bytes;
        self.downloaded_bytes += other.downloaded_bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIDNIGHT: Millis = 20_000 * DAY;

    #[test]
    fn bytes_fall_in_the_interval_in_which_they_moved() {
        let mut ticks = Ticks::default();
        for (second, uploaded, downloaded) in
            [(1, 5, 0), (9, 7, 0), (59, 8, 2), (60, 8, 2), (125, 108, 2)]
        {
            ticks.add(MIDNIGHT + second * 1000, uploaded, downloaded);
        }
        let hour = ticks.intervals(MIDNIGHT + 125_000, Period::Hour);
        let moved = hour[57..]
            .iter()
            .map(|i| (i.start_ms - MIDNIGHT, i.uploaded_bytes, i.downloaded_bytes));
        assert_eq!(
            moved.collect::<Vec<_>>(),
            [(0, 8, 2), (60_000, 0, 0), (120_000, 100, 0)]
        );
        assert!(
            ticks
                .intervals(MIDNIGHT + 800_000, Period::TenMinutes)
                .iter()
                .all(|i| i.uploaded_bytes == 0)
        );
    }

    #[test]
    fn a_day_is_kept_and_no_more_whatever_the_clock_does() {
        let mut ticks = Ticks::default();
        let steps = 2 * DAY / TICK;
        for step in 0..steps {
            ticks.add(MIDNIGHT + step * TICK, step as u64, 0);
        }
        assert_eq!(ticks.busy.len() as i64, DAY / TICK);
        let day = ticks.intervals(MIDNIGHT + 2 * DAY - 1, Period::Day);
        assert!(day.iter().all(|interval| interval.uploaded_bytes == 180));

        ticks.add(MIDNIGHT, steps as u64, 0);
        assert_eq!(
            ticks.busy,
            [Interval {
                start_ms: MIDNIGHT,
                uploaded_bytes: 1,
                downloaded_bytes: 0
            }]
        );
    }
}
