//! The ETag's MD5 is the slowest step of an upload and cannot be split. So it runs beside the other
//! steps, and the uploads that run together are hashed together, in SIMD lanes.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use strew_dedup::Md5;
use tokio::sync::oneshot;

use crate::Environment;

/// The most streams that one thread hashes together: as many as the widest kernel has lanes.
const LANES: usize = 16;
/// Batches of one upload that are worked on at once.
pub(super) const MAX_BATCHES: usize = 4;
/// Once this many slices of one stream are queued, the stream is hashed without waiting for other
/// streams. One slice more would stall its upload.
const BACKLOG: usize = MAX_BATCHES - 1;

/// The running MD5 of one upload.
pub(super) type Stream = Arc<Mutex<Md5>>;

/// Queues the data of all uploads, and hashes it in rounds of one slice from each stream.
pub(super) struct Md5Lanes {
    env: Environment,
    /// Each upload that is not parked holds a clone, so the reference count tells how many streams
    /// may bring more.
    working: Arc<()>,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    slices: Vec<Slice>,
    /// Whether the task that hashes is running.
    running: bool,
}

struct Slice {
    stream: Stream,
    data: Bytes,
    done: oneshot::Sender<()>,
    urgent: bool,
}

impl Md5Lanes {
    pub(super) fn new(env: &Environment) -> Self {
        Self {
            env: env.clone(),
            working: Arc::default(),
            waiting: Mutex::default(),
        }
    }

    /// Makes rounds wait for one more stream, until the token is dropped.
    pub(super) fn expect_stream(&self) -> Arc<()> {
        self.working.clone()
    }

    /// Queues `data` for the stream, after the stream's earlier data. The receiver resolves when
    /// `data` is hashed, which may not happen until more is queued or [`Md5Lanes::hurry`] is
    /// called.
    pub(super) fn update(self: &Arc<Self>, stream: &Stream, data: Bytes) -> oneshot::Receiver<()> {
        let (done, hashed) = oneshot::channel();
        let mut waiting = self.waiting.lock();
        waiting.slices.push(Slice {
            stream: stream.clone(),
            data,
            done,
            urgent: false,
        });
        waiting.start_if_due(self);
        hashed
    }

    /// Has a stream's queued data hashed without waiting for other streams.
    pub(super) fn hurry(self: &Arc<Self>, stream: &Stream) {
        let mut waiting = self.waiting.lock();
        waiting
            .slices
            .iter_mut()
            .for_each(|slice| slice.urgent |= Arc::ptr_eq(&slice.stream, stream));
        waiting.start_if_due(self);
    }
}

impl Waiting {
    /// Whether to start a round now. A round costs the same however many lanes are filled, so it
    /// waits for more streams as long as that stalls no upload.
    fn is_due(&self, lanes: &Md5Lanes) -> bool {
        let mut queued = HashMap::<_, usize>::new();
        for slice in &self.slices {
            *queued.entry(Arc::as_ptr(&slice.stream)).or_default() += 1;
        }
        queued.len() >= (Arc::strong_count(&lanes.working) - 1).clamp(1, LANES)
            || queued.values().any(|count| *count >= BACKLOG)
            || self.slices.iter().any(|slice| slice.urgent)
    }

    fn start_if_due(&mut self, lanes: &Arc<Md5Lanes>) {
        if !self.running && self.is_due(lanes) {
            self.running = true;
            lanes.env.spawn(run(lanes.clone()));
        }
    }
}

async fn run(lanes: Arc<Md5Lanes>) {
    loop {
        let mut round = {
            let mut waiting = lanes.waiting.lock();
            let mut streams = HashSet::new();
            waiting.running = waiting.is_due(&lanes);
            if !waiting.running {
                return;
            }
            // A round takes the oldest slice of each stream.
            waiting
                .slices
                .extract_if(.., |slice| streams.insert(Arc::as_ptr(&slice.stream)))
                .collect::<Vec<_>>()
        };
        let mut hashing = Vec::new();
        while !round.is_empty() {
            let group = round.split_off(round.len().saturating_sub(LANES));
            let bytes = group.iter().map(|slice| slice.data.len()).sum();
            hashing.push(lanes.env.cpu(bytes, || hash(group)));
        }
        join_all(hashing).await;
    }
}

fn hash(slices: Vec<Slice>) {
    let mut states: Vec<_> = slices.iter().map(|slice| slice.stream.lock()).collect();
    let jobs = states
        .iter_mut()
        .zip(&slices)
        .map(|(state, slice)| (&mut **state, &slice.data[..]));
    Md5::update_many(&mut jobs.collect::<Vec<_>>());
    drop(states);
    for slice in slices {
        let _ = slice.done.send(());
    }
}
