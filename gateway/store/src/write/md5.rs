//! The ETag's MD5 is the slowest step of an upload and cannot be split. So it runs beside the other steps, and the
//! uploads that run together are hashed together, in SIMD lanes.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use strew_dedup::Md5;
use tokio::sync::oneshot;

use super::Packer;
use crate::Environment;

/// Streams that one thread takes on: as many as the widest kernel has lanes.
const LANES: usize = 16;
/// Batches of one upload that are worked on at once.
pub(super) const AHEAD: usize = 4;
/// Slices of one stream that may be queued before it goes without company. An upload stalls at one more.
const BACKLOG: usize = AHEAD - 1;

pub(super) type Stream = Arc<Mutex<Md5>>;

pub(super) struct Md5Lanes {
    env: Environment,
    /// Knows how many uploads are under way.
    packer: Arc<Packer>,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    slices: Vec<Slice>,
    running: bool,
}

struct Slice {
    stream: Stream,
    data: Bytes,
    done: oneshot::Sender<()>,
    urgent: bool,
}

impl Md5Lanes {
    pub(super) fn new(env: &Environment, packer: &Arc<Packer>) -> Self {
        Self { env: env.clone(), packer: packer.clone(), waiting: Mutex::default() }
    }

    /// Adds `data` to the stream, after all that was queued for it before. The receiver hears when that is done, which may
    /// take until more is queued or someone calls [`Md5Lanes::hurry`].
    pub(super) fn update(self: &Arc<Self>, stream: &Stream, data: Bytes) -> oneshot::Receiver<()> {
        let (done, hashed) = oneshot::channel();
        let mut waiting = self.waiting.lock();
        waiting.slices.push(Slice { stream: stream.clone(), data, done, urgent: false });
        waiting.start_if_due(self);
        hashed
    }

    /// Stops a stream from waiting for others.
    pub(super) fn hurry(self: &Arc<Self>, stream: &Stream) {
        let mut waiting = self.waiting.lock();
        waiting.slices.iter_mut().for_each(|slice| slice.urgent |= Arc::ptr_eq(&slice.stream, stream));
        waiting.start_if_due(self);
    }
}

impl Waiting {
    /// A round costs the same however many lanes are busy, so it waits for them as long as that stalls no upload.
    fn is_due(&self, lanes: &Md5Lanes) -> bool {
        let mut queued = HashMap::<_, usize>::new();
        self.slices.iter().for_each(|slice| *queued.entry(Arc::as_ptr(&slice.stream)).or_default() += 1);
        queued.len() >= lanes.packer.upload_count().clamp(1, LANES)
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
            waiting.slices.extract_if(.., |slice| streams.insert(Arc::as_ptr(&slice.stream))).collect::<Vec<_>>()
        };
        let groups =
            std::iter::from_fn(|| (!round.is_empty()).then(|| round.split_off(round.len().saturating_sub(LANES))));
        let hash = |group: Vec<Slice>| lanes.env.cpu(group.iter().map(|slice| slice.data.len()).sum(), || hash(group));
        join_all(groups.map(hash).collect::<Vec<_>>()).await;
    }
}

fn hash(slices: Vec<Slice>) {
    let mut states: Vec<_> = slices.iter().map(|slice| slice.stream.lock()).collect();
    let jobs = states.iter_mut().zip(&slices).map(|(state, slice)| (&mut **state, &slice.data[..]));
    Md5::update_many(&mut jobs.collect::<Vec<_>>());
    drop(states);
    slices.into_iter().for_each(|slice| slice.done.send(()).unwrap_or_default());
}
