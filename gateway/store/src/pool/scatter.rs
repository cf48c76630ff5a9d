//! One request to many backends: waits for every healthy one, and for a straggler only briefly.

use std::{future::Future, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};

use super::{
    Pool,
    members::{require, shortage},
};
use crate::{
    Result,
    backend::{Backend, Fault},
    name::{Kind, PackId},
    pack::ShareSet,
};

/// Once enough backends have answered, a straggler may take twice as long as they did, or three
/// times the stragglers' longest usual write time if that is more, plus this margin.
const STRAGGLER_MARGIN: Duration = Duration::from_millis(1500);

/// Sends `request`, which uploads about `bytes` bytes, to each backend that is up. Returns the
/// answers with their backends' indices, or fails if there are fewer than `needed`.
///
/// Backends that are marked as slow writers are asked only if the others cannot give `needed`
/// answers. A backend that misses the deadline gets that mark.
pub(crate) async fn ask<T, F>(
    backends: &[Arc<Backend>],
    needed: usize,
    purpose: &str,
    bytes: usize,
    request: impl Fn(usize, Arc<Backend>) -> F,
) -> Result<Vec<(usize, T)>>
where
    F: Future<Output = Result<T, Fault>>,
{
    require(backends, needed, purpose).await?;
    let start = Instant::now();
    let launch = |index: usize| {
        let answer = request(index, backends[index].clone());
        async move { (index, answer.await) }
    };
    let up = (0..backends.len()).filter(|&index| backends[index].is_up());
    let (mut slow_writers, mut awaited): (Vec<_>, Vec<_>) =
        up.partition(|&index| backends[index].monitor.is_slow_writer());
    let mut running: FuturesUnordered<_> = awaited.iter().copied().map(launch).collect();
    let mut answers = Vec::new();
    let mut faults = Vec::new();
    let mut deadline = None;
    loop {
        if answers.len() + running.len() < needed {
            awaited.extend(&slow_writers);
            running.extend(slow_writers.drain(..).map(launch));
        }
        if answers.len() >= needed && deadline.is_none() {
            let usual = awaited
                .iter()
                .map(|&index| backends[index].monitor.write_time(bytes))
                .max()
                .unwrap_or_default();
            deadline = Some(start + (2 * start.elapsed()).max(3 * usual) + STRAGGLER_MARGIN);
        }
        let next = match deadline {
            Some(deadline) => timeout_at(deadline, running.next()).await.ok().flatten(),
            None => running.next().await,
        };
        let Some((index, answer)) = next else { break };
        awaited.retain(|&other| other != index);
        match answer {
            Ok(answer) => answers.push((index, answer)),
            Err(fault) => faults.push((index, fault)),
        }
    }
    awaited
        .into_iter()
        .for_each(|index| backends[index].monitor.mark_slow_writer());
    if answers.len() >= needed {
        Ok(answers)
    } else {
        Err(shortage(backends, needed, purpose, &faults))
    }
}

impl Pool {
    /// Stores one share at each active backend, and returns the set of shares that did not arrive.
    /// Shares that a failed attempt leaves behind are swept by gc.
    pub(crate) async fn scatter(
        &self,
        id: PackId,
        shares: Vec<Bytes>,
        quorum: usize,
    ) -> Result<ShareSet> {
        // Starved backends get no data, unless the pack needs every share. Such a pack comes from
        // compaction, or was admitted when no backend was starved.
        let skips_starved = id.kind == Kind::Data && quorum < shares.len();
        let put = |index: usize, backend: Arc<Backend>| {
            let share = shares[index].clone();
            async move {
                if skips_starved && backend.ballast.is_starved() {
                    return Err(Fault::Full("it is full, or refuses writes".into()));
                }
                backend.put_share(id, share).await
            }
        };
        let stored = ask(&self.active, quorum, "a write", shares[0].len(), put).await?;
        Ok(ShareSet::all(shares.len()) - stored.iter().map(|(index, ())| *index).collect())
    }
}
