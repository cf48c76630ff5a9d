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

/// What a straggler gets on top of twice the quorum's time, or of three times its own usual time.
const PATIENCE: Duration = Duration::from_millis(1500);

/// Makes `request`, which sends about `bytes` bytes, of each backend. Returns the answers by index, at least `needed`.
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
    let (mut reserve, mut awaited): (Vec<_>, Vec<_>) = up.partition(|&index| backends[index].monitor.is_slow_writer());
    let mut running: FuturesUnordered<_> = awaited.iter().copied().map(launch).collect();
    let mut answers = Vec::new();
    let mut faults = Vec::new();
    let mut deadline = None;
    loop {
        if answers.len() + running.len() < needed {
            awaited.extend(&reserve);
            running.extend(reserve.drain(..).map(launch));
        }
        if answers.len() >= needed && deadline.is_none() {
            let usual =
                awaited.iter().map(|&index| backends[index].monitor.write_time(bytes)).max().unwrap_or_default();
            deadline = Some(start + (2 * start.elapsed()).max(3 * usual) + PATIENCE);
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
    awaited.into_iter().for_each(|index| backends[index].monitor.mark_slow_writer());
    if answers.len() >= needed { Ok(answers) } else { Err(shortage(backends, needed, purpose, &faults)) }
}

impl Pool {
    /// Stores one share at each active backend, and returns those that did not arrive.
    /// What a failed attempt leaves behind is for gc to sweep.
    pub(crate) async fn scatter(&self, id: PackId, shares: Vec<Bytes>, quorum: usize) -> Result<ShareSet> {
        // A pack that needs every share is compaction's, or was admitted when no backend was starved.
        let spares_the_starved = id.kind == Kind::Data && quorum < shares.len();
        let put = |index: usize, backend: Arc<Backend>| {
            let share = shares[index].clone();
            async move {
                if spares_the_starved && backend.ballast.is_starved() {
                    return Err(Fault::Full("it is full, or refuses writes".into()));
                }
                backend.put_share(id, share).await
            }
        };
        let stored = ask(&self.active, quorum, "a write", shares[0].len(), put).await?;
        Ok(ShareSet::all(shares.len()) - stored.iter().map(|(index, ())| *index).collect())
    }
}
