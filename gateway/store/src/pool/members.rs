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

/// One configuration of backends and code. It is immutable: a reload builds a new pool.
pub(crate) struct Pool {
    /// Every configured backend, retired ones included, in the configuration's order.
    pub(crate) backends: Vec<Arc<Backend>>,
    /// The backends that get new shares, sorted by name. A backend's position is its share index.
    pub(crate) active: Vec<Arc<Backend>>,
    pub(crate) code: Arc<Code>,
    /// The layout that new packs get.
    pub(crate) layout: Arc<Layout>,
    /// The number of shares that a write must store.
    pub(crate) quorum: usize,
    pub(crate) store: StoreId,
    /// A hash of the active backends' names and the code's parameters. Processes with the same
    /// configuration have the same id.
    pub(crate) id: i64,
    pub(super) upgrading_markers: tokio::sync::Mutex<()>,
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
    pub(crate) fn new(
        options: &PoolOptions,
        env: &Environment,
        keys: &Keys,
        store: StoreId,
    ) -> Result<Self> {
        if options.backends.len() > limits::BACKENDS {
            return Err(Error::Setup(format!(
                "a store has at most {} backends",
                limits::BACKENDS
            )));
        }
        let mut names = HashSet::new();
        for name in options.backends.iter().map(|backend| &backend.name) {
            if name.is_empty() || name.len() > NAME_BYTES || name.contains(char::is_control) {
                return Err(Error::Setup(format!(
                    "a backend's name is 1 to {NAME_BYTES} printable bytes: {name:?}"
                )));
            }
            if !names.insert(name) {
                return Err(Error::Setup(format!("two backends are named `{name}`")));
            }
        }
        let backends: Vec<_> = options
            .backends
            .iter()
            .map(|backend| Arc::new(Backend::new(backend.clone(), env, keys, store)))
            .collect();
        let mut active: Vec<_> = backends
            .iter()
            .filter(|backend| !backend.options.retired)
            .cloned()
            .collect();
        active.sort_by(|a, b| a.name().cmp(b.name()));

        let k = options.needed;
        let n = active.len();
        let code = Code::new(options.family, k, n, options.privacy)
            .map_err(|error| Error::Setup(error.to_string()))?;
        let quorum = options.write_quorum.unwrap_or((k + 1).min(n - 1));
        if !(k..=n).contains(&quorum) {
            return Err(Error::Setup(format!(
                "the write quorum must be from {k} to {n}, not {quorum}"
            )));
        }
        let places = active
            .iter()
            .map(|backend| Place {
                backend: backend.name().into(),
                moved: None,
            })
            .collect();
        let layout = Arc::new(Layout {
            code: code.to_bytes(),
            places,
        });
        let shape = (
            &layout.places,
            code.family() as u8,
            code.k(),
            code.privacy(),
        );
        let id = i64::from_be_bytes(prefix(&sha256(&to_postcard(&shape))));
        Ok(Self {
            backends,
            active,
            code: layout.code()?,
            layout,
            quorum,
            store,
            id,
            upgrading_markers: tokio::sync::Mutex::default(),
        })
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

    /// The backends that are up, retired ones included.
    pub(crate) fn up(&self) -> Vec<Arc<Backend>> {
        self.backends
            .iter()
            .filter(|backend| backend.is_up())
            .cloned()
            .collect()
    }

    /// Whether every backend is a local folder.
    pub(crate) fn is_local(&self) -> bool {
        self.backends
            .iter()
            .all(|backend| backend.options.folder.is_some())
    }

    /// How many good shares of a pack lie at backends that are up, beyond the k that reading needs.
    /// Negative if the pack cannot be read now.
    pub(crate) fn spare_shares(&self, layout: &Layout, missing: ShareSet) -> Result<i64> {
        layout.spare_shares(missing, |name| self.is_up(name))
    }

    /// Whether every active backend is up.
    pub(crate) fn is_whole(&self) -> bool {
        self.count_writable() == self.active.len()
    }

    /// Whether `code` is as good as the configured code. Matrices are not compared, so that
    /// upgrading to a release with a cheaper matrix re-codes no data.
    pub(crate) fn accepts(&self, code: &Code) -> bool {
        let shape = |code: &Code| (code.family(), code.k(), code.n());
        shape(code) == shape(&self.code) && code.privacy() >= self.code.privacy()
    }

    /// Whether packs of this layout lie on active backends only and have an acceptable code, so
    /// that rebalance can leave them alone.
    pub(crate) fn conforms(&self, layout: &Layout) -> Result<bool> {
        let placed = layout
            .places
            .iter()
            .all(|place| self.layout.index_of(&place.backend).is_some());
        Ok(placed && self.accepts(&*layout.code()?))
    }

    /// Probes all backends. Waits up to five seconds for them, or two once k are up; the probes
    /// that are left then start again in the background.
    pub(crate) async fn probe(&self) {
        let start = Instant::now();
        let mut probes: FuturesUnordered<_> = self
            .backends
            .iter()
            .map(|backend| backend.monitor.probe())
            .collect();
        loop {
            let patience = Duration::from_secs(if self.up().len() >= self.code.k() {
                2
            } else {
                5
            });
            if !matches!(
                timeout_at(start + patience, probes.next()).await,
                Ok(Some(()))
            ) {
                break;
            }
        }
        drop(probes);
        self.backends
            .iter()
            .for_each(|backend| backend.monitor.probe_soon(Duration::from_secs(5)));
    }

    pub(crate) fn keep_probing(&self) {
        self.backends
            .iter()
            .for_each(|backend| backend.monitor.keep_probing());
    }

    /// Fails unless a write can be expected to store its quorum.
    pub(crate) async fn check_writable(&self) -> Result<()> {
        require(&self.active, self.quorum, "a write").await
    }
}

/// Fails unless `needed` of `backends` are up. Before failing, it briefly probes the backends that
/// are down.
pub(super) async fn require(backends: &[Arc<Backend>], needed: usize, purpose: &str) -> Result<()> {
    let enough = || backends.iter().filter(|backend| backend.is_up()).count() >= needed;
    if !enough() {
        let down = backends.iter().filter(|backend| !backend.is_up());
        join_all(down.map(|backend| backend.monitor.probe_for(Duration::from_secs(1)))).await;
    }
    if enough() {
        Ok(())
    } else {
        Err(shortage(backends, needed, purpose, &[]))
    }
}

/// The error for too few backends. It names each backend that is down or has an entry in `faults`,
/// which are by index. It is [`Error::Full`] if the full backends alone cause the shortage.
pub(super) fn shortage(
    backends: &[Arc<Backend>],
    needed: usize,
    purpose: &str,
    faults: &[(usize, Fault)],
) -> Error {
    let cause = |(index, backend): (usize, &Arc<Backend>)| {
        let fault = faults
            .iter()
            .find(|(other, _)| *other == index)
            .map(|(_, fault)| fault.to_string());
        backend
            .health()
            .problem()
            .or(fault)
            .map(|cause| format!("`{}`: {cause}", backend.name()))
    };
    let causes: Vec<_> = backends.iter().enumerate().filter_map(cause).collect();
    let message = format!(
        "{purpose} needs {needed} of {}; {}",
        backends.len(),
        causes.join("; ")
    );
    let full = faults.iter().filter(|(index, fault)| {
        matches!(fault, Fault::Full(_)) || backends[*index].ballast.is_starved()
    });
    if backends.len() - full.count() < needed {
        return Error::Full(format!(
            "{message}. Delete objects and run `strew gc`, or make room at the provider"
        ));
    }
    Error::Unavailable(message)
}
