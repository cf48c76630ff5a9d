//! Writers that go on through any failure, and remember what the gateway has promised them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::task::JoinSet;

use crate::{Bucket, KIB, eventually, random};

/// For each key, what it may hold: the last acknowledged state, and those of later requests that
/// got no 200. A state is the seed of the content, or `None` for deleted.
type Promises = BTreeMap<String, Vec<Option<u64>>>;

/// Puts, overwrites and deletes, with some content repeated.
pub struct Load {
    writers: JoinSet<Promises>,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    acknowledged: AtomicU64,
    failed: AtomicU64,
    stop: AtomicBool,
}

impl Load {
    /// Starts a writer for each of `buckets`, which are one bucket through any gateways.
    pub fn start(buckets: &[&Bucket]) -> Self {
        let state = Arc::new(State::default());
        let writers = buckets
            .iter()
            .zip(0..)
            .map(|(&bucket, id)| write(bucket.clone(), id, Arc::clone(&state)));
        Self {
            writers: writers.collect(),
            state,
        }
    }

    /// Waits until `count` more requests have succeeded.
    pub async fn advance(&self, count: u64) {
        let goal = self.state.acknowledged.load(Relaxed) + count;
        eventually("writes succeed", async || {
            self.state.acknowledged.load(Relaxed) >= goal
        })
        .await;
    }

    /// Lets the requests under way end.
    pub async fn stop(self) -> Ledger {
        self.state.stop.store(true, Relaxed);
        let promises = self
            .writers
            .join_all()
            .await
            .into_iter()
            .flatten()
            .collect();
        Ledger {
            promises,
            acknowledged: self.state.acknowledged.load(Relaxed),
            failed: self.state.failed.load(Relaxed),
        }
    }
}

/// The states that each key may be in, given the answers that a [`Load`] got.
pub struct Ledger {
    promises: Promises,
    pub acknowledged: u64,
    pub failed: u64,
}

impl Ledger {
    /// Asserts that every key is in a state that it may be in.
    pub async fn verify(&self, bucket: &Bucket) {
        let checks = stream::iter(&self.promises).for_each_concurrent(8, async |(key, states)| {
            let found = match bucket.try_get(key).await {
                Err(refusal) if refusal.code == "NoSuchKey" => None,
                answer => Some(answer.unwrap_or_else(|refusal| panic!("GET {key}: {refusal:?}"))),
            };
            let size = found.as_ref().map(Bytes::len);
            assert!(
                states.iter().any(|state| state.map(content) == found),
                "{key}: {size:?} bytes, not {states:?}"
            );
        });
        checks.await;
    }
}

async fn write(bucket: Bucket, id: u64, shared: Arc<State>) -> Promises {
    let mut rng = StdRng::seed_from_u64(id);
    let mut promises = Promises::new();
    // A request that got no 200 may yet take effect at any time, so only the other keys are written
    // again.
    let mut settled = Vec::new();
    while !shared.stop.load(Relaxed) {
        let is_new = settled.is_empty() || rng.random_bool(0.6);
        let key = match is_new {
            true => format!("load/{id}/{}", promises.len()),
            false => settled.swap_remove(rng.random_range(0..settled.len())),
        };
        let seed = if rng.random_bool(0.3) {
            rng.random_range(0..8)
        } else {
            rng.random()
        };
        let state = (is_new || rng.random_bool(0.5)).then_some(seed);
        let done = match state {
            Some(seed) => bucket.try_put(&key, &content(seed)).await.is_ok(),
            None => bucket
                .s3
                .delete_object()
                .bucket(&bucket.name)
                .key(&key)
                .send()
                .await
                .is_ok(),
        };
        if done {
            promises.insert(key.clone(), vec![state]);
            settled.push(key);
            shared.acknowledged.fetch_add(1, Relaxed);
        } else {
            promises
                .entry(key)
                .or_insert_with(|| vec![None])
                .push(state);
            shared.failed.fetch_add(1, Relaxed);
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
    promises
}

fn content(seed: u64) -> Bytes {
    random(seed, [10, 4 * KIB, 100 * KIB, 700 * KIB][seed as usize % 4])
}
