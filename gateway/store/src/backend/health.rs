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

use super::{Backend, Fault, Marker};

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

#[derive(Default)]
pub(super) struct Monitor {
    health: watch::Sender<Health>,
    record: Mutex<Record>,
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
struct Record {
    reads: Speed,
    writes: Speed,
    answered: Option<Instant>,
    probed: Option<Instant>,
    /// Reads go elsewhere until then.
    overtaken: Option<Instant>,
    /// Writes do not wait for it until then.
    shunned: Option<Instant>,
    strikes: u32,
    write_problem: Option<String>,
    /// The salt of the marker that it had when it was last up.
    marker: Option<[u8; 16]>,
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

fn is_ahead(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time > Instant::now())
}

impl Monitor {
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
                (record.strikes, record.shunned) = (0, None);
            }
            Some(_) if took > Duration::from_secs(1) => record.shun(),
            Some(_) => {}
        }
    }
}

impl Record {
    fn shun(&mut self) {
        if !is_ahead(self.shunned) {
            self.shunned = Some(Instant::now() + Duration::from_secs(15 << self.strikes.min(4)));
            self.strikes += 1;
        }
    }
}

impl Backend {
    pub(crate) fn health(&self) -> Health {
        self.monitor.health.borrow().clone()
    }

    pub(crate) fn is_up(&self) -> bool {
        self.monitor.health.borrow().is_up()
    }

    /// Whether it can be read, with or without its marker.
    pub(crate) fn answers(&self) -> bool {
        self.monitor.health.borrow().answers()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.health().problem().or_else(|| self.monitor.record.lock().write_problem.clone())
    }

    /// Whether it is up, and yet its last write failed.
    pub(crate) fn refuses_writes(&self) -> bool {
        self.is_up() && self.monitor.record.lock().write_problem.is_some()
    }

    pub(crate) fn marker_salt(&self) -> Option<[u8; 16]> {
        self.monitor.record.lock().marker
    }

    /// Sets whether it is yet to be compared with the catalog, and returns whether it was.
    pub(crate) fn set_returned(&self, returned: bool) -> bool {
        self.monitor.has_returned.swap(returned, SeqCst)
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.monitor.is_behind.load(SeqCst)
    }

    pub(crate) fn set_behind(&self, behind: bool) {
        self.monitor.is_behind.store(behind, SeqCst);
    }

    pub(super) fn is_shunned(&self) -> bool {
        is_ahead(self.monitor.record.lock().shunned)
    }

    /// A write went on without it.
    pub(super) fn straggled(self: &Arc<Self>) {
        let mut record = self.monitor.record.lock();
        record.shun();
        record.write_problem = Some("it is too slow for writes to wait for it".into());
        drop(record);
        self.was_overtaken();
    }

    /// A read went on without it.
    pub(crate) fn was_overtaken(self: &Arc<Self>) {
        self.monitor.record.lock().overtaken = Some(Instant::now() + Duration::from_secs(30));
        self.probe_soon(Duration::ZERO);
    }

    pub(crate) fn read_time(&self, bytes: usize) -> Duration {
        self.monitor.record.lock().reads.time(bytes)
    }

    pub(super) fn write_time(&self, bytes: usize) -> Duration {
        self.monitor.record.lock().writes.time(bytes)
    }

    pub(crate) fn read_bytes_per_s(&self) -> Option<f64> {
        Some(self.monitor.record.lock().reads.per_byte).filter(|time| *time > 0.0).map(f64::recip)
    }

    /// Lower is better: working before failing, cheap before dear, fast before slow.
    pub(crate) fn read_rank(&self, lacks_share: bool, bytes: usize) -> impl Ord + use<> {
        let (answers, up) = { (self.monitor.health.borrow().answers(), self.is_up()) };
        let record = self.monitor.record.lock();
        let price = (self.options.egress_price * 1e9) as u64;
        (!answers, !up, lacks_share, is_ahead(record.overtaken), price, record.reads.time(bytes))
    }

    /// Looks at the backend now. Callers that come together share a probe.
    pub(crate) async fn probe(&self) {
        let asked = self.monitor.probes.load(SeqCst);
        let mut ended = self.monitor.probing.lock().await;
        if *ended > asked {
            return;
        }
        let number = self.monitor.probes.fetch_add(1, SeqCst) + 1;
        let start = Instant::now();
        let look = async {
            match self.read_marker().await {
                Err(_) => self.read_marker().await,
                marker => marker.inspect(|_| self.monitor.read_took(0, start.elapsed())),
            }
        };
        match timeout(PROBE_TIMEOUT, look).await {
            Ok(Ok(marker)) => self.set_health(self.judge(&marker)),
            Ok(Err(fault)) => self.set_health(Health::Down(fault.to_string())),
            Err(_) if self.monitor.record.lock().answered.is_some_and(|time| time > start) => {}
            Err(_) => self.set_health(Health::Down("it does not answer".into())),
        }
        self.monitor.record.lock().probed = Some(Instant::now());
        *ended = number;
    }

    /// Starts a probe, unless one is on its way or the last is younger than `fresh`.
    pub(super) fn probe_soon(self: &Arc<Self>, fresh: Duration) {
        let recent = is_ahead(self.monitor.record.lock().probed.map(|time| time + fresh));
        if !recent && !self.monitor.probe_due.swap(true, SeqCst) {
            let backend = self.clone();
            self.env.spawn(async move {
                backend.probe().await;
                backend.monitor.probe_due.store(false, SeqCst);
            });
        }
    }

    /// For a request that cannot do without this backend: if it is down, sees briefly whether it is back.
    pub(super) async fn revive(self: &Arc<Self>) {
        if !self.monitor.health.borrow().answers() {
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
    pub(super) fn keep_probing(self: &Arc<Self>) {
        let backend = Arc::downgrade(self);
        self.env.spawn(async move {
            let mut period = Duration::from_secs(1);
            loop {
                sleep(Duration::from_secs(1)).await;
                let Some(backend) = backend.upgrade() else { return };
                if backend.options.folder.is_none() {
                    period = Duration::from_secs(if backend.is_up() { 15 } else { 2 });
                }
                backend.probe_soon(period / 10 * 9);
            }
        });
    }

    pub(super) fn set_health(&self, health: Health) {
        self.monitor.health.send_if_modified(|old| {
            match (old.is_up(), health.problem()) {
                (false, None) => {
                    if *old != Health::Unknown {
                        tracing::info!(backend = self.name(), "the backend is up again");
                    }
                    self.set_returned(true);
                    let record = &mut *self.monitor.record.lock();
                    (record.overtaken, record.shunned, record.write_problem) = (None, None, None);
                }
                (up, Some(cause)) if up || *old == Health::Unknown => {
                    tracing::warn!(backend = self.name(), cause, "the backend is down");
                }
                _ => {}
            }
            std::mem::replace(old, health.clone()) != health
        });
    }

    fn judge(&self, marker: &Marker) -> Health {
        Health::Unmarked(match marker {
            Marker::Of { store, name, salt } if *store == self.store && name == self.name() => {
                if self.monitor.record.lock().marker.replace(*salt) != Some(*salt) {
                    self.set_returned(true);
                }
                return Health::Up;
            }
            Marker::Of { store, name, .. } if *store == self.store => {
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
