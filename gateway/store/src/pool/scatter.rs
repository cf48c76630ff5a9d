//! One request to many backends: waits for every healthy one, and for a straggler only briefly.

use std::{future::Future, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};

use super::members::{are_enough, shortage};
use crate::{
    Result,
    backend::{Backend, Fault},
};

/// Once enough backends have answered, a straggler may take twice as long as they did, or three
/// times the stragglers' longest usual write time if that is more, plus this margin.
const STRAGGLER_MARGIN: Duration = Duration::from_millis(1500);

/// What backends made of a request, each with the backend's index. A backend that was not asked, or
/// not waited for, is in neither list.
pub(crate) struct Gathered<T> {
    pub(crate) answers: Vec<(usize, T)>,
    pub(crate) faults: Vec<(usize, Fault)>,
}

/// Sends a small `request` to each backend that is up. Returns the answers with their backends'
/// indices, or fails if there are fewer than `needed`.
pub(crate) async fn ask<T, F>(
    backends: &[Arc<Backend>],
    needed: usize,
    purpose: &str,
    request: impl Fn(usize, Arc<Backend>) -> F,
) -> Result<Vec<(usize, T)>>
where
    F: Future<Output = Result<T, Fault>>,
{
    let enough = || backends.iter().filter(|backend| backend.is_up()).count() >= needed;
    let count =
        |passes: &dyn Fn(usize) -> bool| (0..backends.len()).filter(|it| passes(*it)).count();
    if !are_enough(backends, enough).await {
        return Err(shortage(backends, needed, purpose, &[], count));
    }
    let Gathered { answers, faults } = gather(backends, needed, 0, Instant::now(), request).await;
    if answers.len() >= needed {
        Ok(answers)
    } else {
        Err(shortage(backends, needed, purpose, &faults, count))
    }
}

/// Sends `request`, which uploads about `bytes` bytes, to each backend that is up, and waits for
/// `needed` answers and briefly for the rest. A straggler's time counts from `start`.
///
/// Backends that are marked as slow writers are asked only if the others cannot give `needed`
/// answers. A backend that misses the deadline gets that mark.
pub(crate) async fn gather<T, F>(
    backends: &[Arc<Backend>],
    needed: usize,
    bytes: usize,
    start: Instant,
    request: impl Fn(usize, Arc<Backend>) -> F,
) -> Gathered<T>
where
    F: Future<Output = Result<T, Fault>>,
{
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
    Gathered { answers, faults }
}
