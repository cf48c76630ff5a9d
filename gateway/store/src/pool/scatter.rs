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

/// How [`gather`] treats a backend.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// It is asked and waited for.
    Awaited,
    /// It is asked, and waited for only until [`Wait::enough`] backends have answered.
    Optional,
    /// It is asked only if the others cannot give [`Wait::needed`] answers.
    Reserve,
}

/// What [`gather`] waits for.
pub(crate) struct Wait {
    /// The answers without which the request has failed.
    pub(crate) needed: usize,
    /// The answers after which no optional backend is waited for.
    pub(crate) enough: usize,
    /// About how many bytes each request uploads.
    pub(crate) bytes: usize,
    /// A straggler's time counts from here.
    pub(crate) start: Instant,
    /// One for each backend.
    pub(crate) roles: Vec<Role>,
}

impl Role {
    /// A backend that has missed a deadline lately is held in reserve.
    pub(crate) fn of(backend: &Backend) -> Self {
        match backend.monitor.is_slow_writer() {
            true => Self::Reserve,
            false => Self::Awaited,
        }
    }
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
    let wait = Wait {
        needed,
        enough: needed,
        bytes: 0,
        start: Instant::now(),
        roles: backends.iter().map(|backend| Role::of(backend)).collect(),
    };
    let Gathered { answers, faults } = gather(backends, wait, request).await;
    if answers.len() >= needed {
        Ok(answers)
    } else {
        Err(shortage(backends, needed, purpose, &faults, count))
    }
}

/// Sends `request` to the backends that are up, and waits for the needed answers and briefly for
/// the rest. An awaited backend that misses the deadline is marked as a slow writer.
pub(crate) async fn gather<T, F>(
    backends: &[Arc<Backend>],
    wait: Wait,
    request: impl Fn(usize, Arc<Backend>) -> F,
) -> Gathered<T>
where
    F: Future<Output = Result<T, Fault>>,
{
    let Wait {
        needed,
        enough,
        bytes,
        start,
        roles,
    } = wait;
    let launch = |index: usize| {
        let answer = request(index, backends[index].clone());
        async move { (index, answer.await) }
    };
    let up = (0..backends.len()).filter(|&index| backends[index].is_up());
    let (mut reserves, mut awaited): (Vec<_>, Vec<_>) =
        up.partition(|&index| roles[index] == Role::Reserve);
    let mut running: FuturesUnordered<_> = awaited.iter().copied().map(launch).collect();
    let mut answers = Vec::new();
    let mut faults = Vec::new();
    let mut deadline = None;
    loop {
        if answers.len() + running.len() < needed {
            awaited.extend(&reserves);
            running.extend(reserves.drain(..).map(launch));
        }
        if answers.len() >= enough {
            awaited.retain(|&index| roles[index] != Role::Optional);
            if awaited.is_empty() {
                break;
            }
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
