//! Whether a backend is up, and how fast.
//!
//! Only a probe, which reads the marker, decides between up and down: one failed request says little. A backend that
//! is up and still keeps others waiting is passed over for a while.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::{
    Fault, Marker,
    marker::{MarkerFile, Salt},
};
use crate::{Environment, Result};

/// Long enough for a small read to get through an uplink that is full of shares.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// Below this size, a request's time is all latency.
const SMALL: usize = 128 << 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Health {
    #[default]
    Unknown,
    Up,
    /// It answers, but its marker is not the one expected.
    Unmarked(String),
    Down(String),
}

impl Health {
    pub(super) fn is_up(&self) -> bool {
        *self == Self::Up
    }

    pub(super) fn answers(&self) -> bool {
        matches!(self, Self::Up | Self::Unmarked(_))
    }

    pub(crate) fn problem(&self) -> Option<String> {
        match self {
            Self::Up => None,
            Self::Unknown => Some("it has not answered yet".into()),
            Self::Unmarked(cause) | Self::Down(cause) => Some(cause.clone()),
        }
    }
}

/// Keeps the record of one backend's health and speed, and probes it.
pub(crate) struct Monitor {
    env: Environment,
    marker: MarkerFile,
    is_folder: bool,
    health: watch::Sender<Health>,
    record: Mutex<Observations>,
    /// Held during a probe; the number of the last one that ended.
    probing: tokio::sync::Mutex<u64>,
    probes: AtomicU64,
    probe_due: AtomicBool,
    /// It has come up, or has another marker, since it was last compared with the catalog.
    has_returned: AtomicBool,
    /// The last such comparison found that it has gone back in time.
    is_behind: AtomicBool,
}

#[derive(Default)]
struct Observations {
    reads: Speed,
    writes: Speed,
    answered: Option<Instant>,
    probed: Option<Instant>,
    /// Reads go elsewhere until then.
    slow_reader_until: Option<Instant>,
    /// Writes do not wait for it until then.
    slow_writer_until: Option<Instant>,
    slow_writes_in_a_row: u32,
    write_problem: Option<String>,
    /// The salt of the marker that it had when it was last up.
    marker: Option<Salt>,
    /// That marker has a version that an older release can read.
    marker_is_outdated: bool,
}

/// Moving averages, in seconds.
#[derive(Default)]
struct Speed {
    latency: f64,
    per_byte: f64,
}

impl Speed {
    fn note(&mut self, bytes: usize, took: Duration) {
        let (average, sample) = match bytes {
            ..SMALL => (&mut self.latency, took.as_secs_f64()),
            _ => (&mut self.per_byte, (took.as_secs_f64() - self.latency).max(0.0) / bytes as f64),
        };
        *average = if *average == 0.0 { sample } else { *average + (sample - *average) / 4.0 };
    }

    fn time(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(self.latency + self.per_byte * bytes as f64)
    }
}

impl Observations {
    fn mark_slow_writer(&mut self) {
        if !is_ahead(self.slow_writer_until) {
            self.slow_writer_until = Some(Instant::now() + Duration::from_secs(15 << self.slow_writes_in_a_row.min(4)));
            self.slow_writes_in_a_row += 1;
        }
    }
}

fn is_ahead(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time > Instant::now())
}

impl Monitor {
    pub(super) fn new(env: &Environment, marker: MarkerFile, is_folder: bool) -> Self {
        Self {
            env: env.clone(),
            marker,
            is_folder,
            health: watch::Sender::default(),
            record: Mutex::default(),
            probing: tokio::sync::Mutex::default(),
            probes: AtomicU64::new(0),
            probe_due: AtomicBool::new(false),
            has_returned: AtomicBool::new(false),
            is_behind: AtomicBool::new(false),
        }
    }

    /// Ends, with the cause, when the backend is not `usable`.
    pub(super) async fn until_not(&self, usable: fn(&Health) -> bool) -> String {
        let mut health = self.health.subscribe();
        let health = health.wait_for(|health| !usable(health)).await;
        health.ok().and_then(|health| health.problem()).unwrap_or_default()
    }

    pub(super) fn answered(&self) {
        self.record.lock().answered = Some(Instant::now());
    }

    pub(super) fn read_took(&self, bytes: usize, took: Duration) {
        self.record.lock().reads.note(bytes, took);
    }

    pub(super) fn write_took(&self, bytes: usize, took: Duration, fault: Option<&Fault>) {
        let mut record = self.record.lock();
        record.write_problem = fault.map(|fault| format!("a write failed: {fault}"));
        match fault {
            None => {
                record.writes.note(bytes, took);
                record.slow_writes_in_a_row = 0;
                record.slow_writer_until = None;
            }
            Some(_) if took > Duration::from_secs(1) => record.mark_slow_writer(),
            Some(_) => {}
        }
    }

    pub(crate) fn health(&self) -> Health {
        self.health.borrow().clone()
    }

    pub(crate) fn is_up(&self) -> bool {
        self.health.borrow().is_up()
    }

    /// Whether it can be read, with or without its marker.
    pub(crate) fn answers(&self) -> bool {
        self.health.borrow().answers()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.health().problem().or_else(|| self.record.lock().write_problem.clone())
    }

    /// Whether it is up, and yet its last write failed.
    pub(crate) fn refuses_writes(&self) -> bool {
        self.is_up() && self.record.lock().write_problem.is_some()
    }

    pub(crate) fn marker_salt(&self) -> Option<[u8; 16]> {
        self.record.lock().marker
    }

    pub(super) fn marker_is_outdated(&self) -> bool {
        self.record.lock().marker_is_outdated
    }

    /// Writing to a folder would create it, so that shares would land on the disk under the mount point.
    pub(super) async fn check_mounted(&self) -> Result<(), Fault> {
        if !self.is_folder || self.marker.exists().await { Ok(()) } else { self.check_up().await }
    }

    /// Probes, and fails unless the backend is up.
    pub(super) async fn check_up(&self) -> Result<(), Fault> {
        self.probe().await;
        self.health().problem().map_or(Ok(()), |cause| Err(Fault::Failed(cause)))
    }

    /// Sets whether it is yet to be compared with the catalog, and returns whether it was.
    pub(crate) fn set_returned(&self, returned: bool) -> bool {
        self.has_returned.swap(returned, SeqCst)
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.is_behind.load(SeqCst)
    }

    pub(crate) fn set_behind(&self, behind: bool) {
        self.is_behind.store(behind, SeqCst);
    }

    pub(crate) fn is_slow_writer(&self) -> bool {
        is_ahead(self.record.lock().slow_writer_until)
    }

    /// A write went on without it.
    pub(crate) fn mark_slow_writer(self: &Arc<Self>) {
        let mut record = self.record.lock();
        record.mark_slow_writer();
        record.write_problem = Some("it is too slow for writes to wait for it".into());
        drop(record);
        self.mark_slow_reader();
    }

    /// A read went on without it.
    pub(crate) fn mark_slow_reader(self: &Arc<Self>) {
        self.record.lock().slow_reader_until = Some(Instant::now() + Duration::from_secs(30));
        self.probe_soon(Duration::ZERO);
    }

    pub(crate) fn read_time(&self, bytes: usize) -> Duration {
        self.record.lock().reads.time(bytes)
    }

    pub(crate) fn write_time(&self, bytes: usize) -> Duration {
        self.record.lock().writes.time(bytes)
    }

    pub(crate) fn read_bytes_per_s(&self) -> Option<f64> {
        Some(self.record.lock().reads.per_byte).filter(|time| *time > 0.0).map(f64::recip)
    }

    /// Lower is better: working before failing, cheap before dear, fast before slow.
    pub(crate) fn read_rank(&self, egress_price: f64, lacks_share: bool, bytes: usize) -> impl Ord + use<> {
        let answers = self.answers();
        let up = self.is_up();
        let record = self.record.lock();
        let price = (egress_price * 1e9) as u64;
        (!answers, !up, lacks_share, is_ahead(record.slow_reader_until), price, record.reads.time(bytes))
    }

    /// Looks at the backend now. Callers that come together share a probe.
    pub(crate) async fn probe(&self) {
        let asked = self.probes.load(SeqCst);
        let mut ended = self.probing.lock().await;
        if *ended > asked {
            return;
        }
        let number = self.probes.fetch_add(1, SeqCst) + 1;
        let start = Instant::now();
        let look = async { self.marker.read().await.inspect(|_| self.read_took(0, start.elapsed())) };
        match timeout(PROBE_TIMEOUT, look).await {
            Ok(Ok(marker)) => self.set_health(self.judge(&marker)),
            Ok(Err(fault)) => self.set_health(Health::Down(fault.to_string())),
            Err(_) if self.record.lock().answered.is_some_and(|time| time > start) => {}
            Err(_) => self.set_health(Health::Down(Fault::silent().to_string())),
        }
        self.record.lock().probed = Some(Instant::now());
        *ended = number;
    }

    /// Starts a probe, unless one is on its way or the last is younger than `fresh`.
    pub(crate) fn probe_soon(self: &Arc<Self>, fresh: Duration) {
        let recent = is_ahead(self.record.lock().probed.map(|time| time + fresh));
        if !recent && !self.probe_due.swap(true, SeqCst) {
            let monitor = self.clone();
            self.env.spawn(async move {
                monitor.probe().await;
                monitor.probe_due.store(false, SeqCst);
            });
        }
    }

    /// For a request that cannot do without this backend: if it is down, sees briefly whether it is back.
    pub(super) async fn probe_if_down(self: &Arc<Self>) {
        if !self.health.borrow().answers() {
            self.probe_for(Duration::from_secs(1)).await;
        }
    }

    /// Waits this long at most for a probe, which goes on regardless.
    pub(crate) async fn probe_for(self: &Arc<Self>, patience: Duration) {
        if timeout(patience, self.probe()).await.is_err() {
            self.probe_soon(Duration::ZERO);
        }
    }

    /// Probes until the backend has left the pool. Providers bill for it, folders do not.
    pub(crate) fn keep_probing(self: &Arc<Self>) {
        let monitor = Arc::downgrade(self);
        self.env.spawn(async move {
            let mut period = Duration::from_secs(1);
            loop {
                sleep(Duration::from_secs(1)).await;
                let Some(monitor) = monitor.upgrade() else { return };
                if !monitor.is_folder {
                    period = Duration::from_secs(if monitor.is_up() { 15 } else { 2 });
                }
                monitor.probe_soon(period / 10 * 9);
            }
        });
    }

    pub(super) fn set_health(&self, health: Health) {
        self.health.send_if_modified(|old| {
            match (old.is_up(), health.problem()) {
                (false, None) => {
                    if *old != Health::Unknown {
                        tracing::info!(backend = self.marker.name, "the backend is up again");
                    }
                    self.set_returned(true);
                    let record = &mut *self.record.lock();
                    record.slow_reader_until = None;
                    record.slow_writer_until = None;
                    record.write_problem = None;
                }
                (up, Some(cause)) if up || *old == Health::Unknown => {
                    tracing::warn!(backend = self.marker.name, cause, "the backend is down");
                }
                _ => {}
            }
            std::mem::replace(old, health.clone()) != health
        });
    }

    fn judge(&self, marker: &Marker) -> Health {
        Health::Unmarked(match marker {
            Marker::Of { store, name, salt, is_outdated }
                if *store == self.marker.store && *name == self.marker.name =>
            {
                self.record.lock().marker_is_outdated = *is_outdated;
                if self.record.lock().marker.replace(*salt) != Some(*salt) {
                    self.set_returned(true);
                }
                return Health::Up;
            }
            Marker::Of { store, name, .. } if *store == self.marker.store => {
                format!("it holds the marker of backend `{name}`: names or locations were mixed up")
            }
            Marker::Of { .. } => "it belongs to another store".into(),
            Marker::Unreadable => {
                "its marker is damaged (`strew repair` mends that) or was written under another master key".into()
            }
            Marker::Absent => {
                "it has no marker: mount it or correct its URL; if it is new or was emptied, run `strew rebalance`"
                    .into()
            }
        })
    }
}
