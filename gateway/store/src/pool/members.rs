//! The configured backends and the code over them.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use parking_lot::RwLock;
use strew_codes::Code;
use tokio::time::{Instant, timeout_at};

use crate::{
    Environment, Error, PoolOptions, Result,
    backend::{Backend, Fault, NAME_BYTES},
    keys::{Keys, prefix, sha256},
    limits,
    name::StoreId,
    pack::{Layout, Place, ShareSet},
    record::to_postcard,
};

pub(crate) struct Pool {
    /// All of them, as configured.
    pub(crate) backends: Vec<Arc<Backend>>,
    /// Those that get new shares, by share index.
    pub(crate) active: Vec<Arc<Backend>>,
    pub(crate) code: Arc<Code>,
    /// Of new packs.
    pub(crate) layout: Arc<Layout>,
    pub(crate) quorum: usize,
    pub(crate) store: StoreId,
    /// The same in every process that has the same backends and shape of code.
    pub(crate) id: i64,
}

/// The pool that is in force, which a reload replaces. Clones share it.
#[derive(Clone)]
pub(crate) struct CurrentPool(Arc<RwLock<Arc<Pool>>>);

impl CurrentPool {
    pub(crate) fn new(pool: Pool) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(pool))))
    }

    pub(crate) fn get(&self) -> Arc<Pool> {
        self.0.read().clone()
    }

    pub(crate) fn replace(&self, pool: Pool) {
        *self.0.write() = Arc::new(pool);
    }
}

impl Pool {
    pub(crate) fn new(options: &PoolOptions, env: &Environment, keys: &Keys, store: StoreId) -> Result<Self> {
        if options.backends.len() > limits::BACKENDS {
            return Err(Error::Setup(format!("a store has at most {} backends", limits::BACKENDS)));
        }
        let mut names = HashSet::new();
        for name in options.backends.iter().map(|backend| &backend.name) {
            if name.is_empty() || name.len() > NAME_BYTES || name.contains(char::is_control) {
                return Err(Error::Setup(format!("a backend's name is 1 to {NAME_BYTES} printable bytes: {name:?}")));
            }
            if !names.insert(name) {
                return Err(Error::Setup(format!("two backends are named `{name}`")));
            }
        }
        let backends: Vec<_> =
            options.backends.iter().map(|it| Arc::new(Backend::new(it.clone(), env, keys, store))).collect();
        let mut active: Vec<_> = backends.iter().filter(|backend| !backend.options.retired).cloned().collect();
        active.sort_by(|a, b| a.name().cmp(b.name()));

        let k = options.needed;
        let n = active.len();
        let code = Code::new(options.family, k, n, options.privacy).map_err(|error| Error::Setup(error.to_string()))?;
        let quorum = options.write_quorum.unwrap_or((k + 1).min(n - 1));
        if !(k..=n).contains(&quorum) {
            return Err(Error::Setup(format!("the write quorum must be from {k} to {n}, not {quorum}")));
        }
        let places = active.iter().map(|backend| Place { backend: backend.name().into(), moved: None }).collect();
        let layout = Arc::new(Layout { code: code.to_bytes(), places });
        let shape = (&layout.places, code.family() as u8, code.k(), code.privacy());
        let id = i64::from_be_bytes(prefix(&sha256(&to_postcard(&shape))));
        Ok(Self { backends, active, code: layout.code()?, layout, quorum, store, id })
    }

    pub(crate) fn backend(&self, name: &str) -> Option<&Arc<Backend>> {
        self.backends.iter().find(|backend| backend.name() == name)
    }

    pub(crate) fn is_up(&self, name: &str) -> bool {
        self.backend(name).is_some_and(|backend| backend.is_up())
    }

    /// How many of the active backends are up.
    pub(crate) fn count_writable(&self) -> usize {
        self.active.iter().filter(|backend| backend.is_up()).count()
    }

    pub(crate) fn up(&self) -> Vec<Arc<Backend>> {
        self.backends.iter().filter(|backend| backend.is_up()).cloned().collect()
    }

    pub(crate) fn is_local(&self) -> bool {
        self.backends.iter().all(|backend| backend.options.folder.is_some())
    }

    /// How many shares of a pack can be had beyond the k that it needs.
    pub(crate) fn spare_shares(&self, layout: &Layout, missing: ShareSet) -> Result<i64> {
        layout.spare_shares(missing, |name| self.is_up(name))
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.count_writable() == self.active.len()
    }

    /// Whether a code is as good as the configured one. A release that knows a cheaper matrix moves no data.
    pub(crate) fn accepts(&self, code: &Code) -> bool {
        let shape = |code: &Code| (code.family(), code.k(), code.n());
        shape(code) == shape(&self.code) && code.privacy() >= self.code.privacy()
    }

    /// Whether packs of this layout are where and how the configuration wants them.
    pub(crate) fn conforms(&self, layout: &Layout) -> Result<bool> {
        let placed = layout.places.iter().all(|place| self.layout.index_of(&place.backend).is_some());
        Ok(placed && self.accepts(&*layout.code()?))
    }

    /// Probes all backends, without waiting long for the last ones once k are up.
    pub(crate) async fn probe(&self) {
        let start = Instant::now();
        let mut probes: FuturesUnordered<_> = self.backends.iter().map(|backend| backend.monitor.probe()).collect();
        loop {
            let patience = Duration::from_secs(if self.up().len() >= self.code.k() { 2 } else { 5 });
            if !matches!(timeout_at(start + patience, probes.next()).await, Ok(Some(()))) {
                break;
            }
        }
        drop(probes);
        self.backends.iter().for_each(|backend| backend.monitor.probe_soon(Duration::from_secs(5)));
    }

    pub(crate) fn keep_probing(&self) {
        self.backends.iter().for_each(|backend| backend.monitor.keep_probing());
    }

    /// Fails unless a write can be expected to store its quorum.
    pub(crate) async fn check_writable(&self) -> Result<()> {
        require(&self.active, self.quorum, "a write").await
    }
}

/// Fails unless `needed` of `backends` are up, after a brief look at those that were not.
pub(super) async fn require(backends: &[Arc<Backend>], needed: usize, purpose: &str) -> Result<()> {
    let enough = || backends.iter().filter(|backend| backend.is_up()).count() >= needed;
    if !enough() {
        let down = backends.iter().filter(|backend| !backend.is_up());
        join_all(down.map(|backend| backend.monitor.probe_for(Duration::from_secs(1)))).await;
    }
    if enough() { Ok(()) } else { Err(shortage(backends, needed, purpose, &[])) }
}

/// Names each backend that is down, or that failed as `faults` tells by index.
pub(super) fn shortage(backends: &[Arc<Backend>], needed: usize, purpose: &str, faults: &[(usize, Fault)]) -> Error {
    let cause = |(index, backend): (usize, &Arc<Backend>)| {
        let fault = faults.iter().find(|(other, _)| *other == index).map(|(_, fault)| fault.to_string());
        backend.health().problem().or(fault).map(|cause| format!("`{}`: {cause}", backend.name()))
    };
    let causes: Vec<_> = backends.iter().enumerate().filter_map(cause).collect();
    let message = format!("{purpose} needs {needed} of {}; {}", backends.len(), causes.join("; "));
    let full =
        faults.iter().filter(|(index, fault)| matches!(fault, Fault::Full(_)) || backends[*index].ballast.is_starved());
    if backends.len() - full.count() < needed {
        return Error::Full(format!("{message}. Delete objects and run `strew gc`, or make room at the provider"));
    }
    Error::Unavailable(message)
}
