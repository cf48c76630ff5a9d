//! The rebuilt shares that a backend has refused, and which others are still worth rebuilding.
//!
//! Rebuilding a share downloads its whole pack, which the other providers bill. So a refused share
//! is not rebuilt again while the refusal lasts. To learn when it ends, the last few refused shares
//! are kept in memory and offered again. Only they have the size and the folder that were refused.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use tokio::time::Instant;

use super::Fault;
use crate::{
    keys::Keys,
    name::{Kind, PackId},
};

/// This many refusals end a run's work on shares of one kind, and this many shares are kept. One
/// refusal says too little: it may be chance, or concern one subfolder.
const MOST_REFUSALS: usize = 2;
/// The pause of background runs after a refusal. It doubles while refusals go on.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_mins(5);
/// Refusals are forgotten after this long, in case only the kept shares are still refused.
const MEMORY: Duration = Duration::from_hours(24);
/// For this long, a share that was stored shows that the backend takes writes.
const RECENT: Duration = Duration::from_mins(1);

/// A rebuilt share that its backend has refused.
#[derive(Clone)]
pub(crate) struct KeptShare {
    pub(crate) id: PackId,
    pub(crate) bytes: Bytes,
}

/// What repair knows of one backend's refusals. It lasts until the configuration is reloaded.
pub(crate) struct Refusals {
    keys: Keys,
    kinds: BTreeMap<Kind, Refused>,
    /// The last refusal, while any share is held back.
    fault: Option<Fault>,
    /// The current run writes nothing at the backend.
    is_closed: bool,
    /// The backend has stored the last share that the current run gave it.
    is_trusted: bool,
    pause: Duration,
    paused_until: Option<Instant>,
    share_stored: Option<Instant>,
}

/// The refusals of one kind of share. Each kind has a folder of its own.
struct Refused {
    since: Instant,
    shares: BTreeSet<PackId>,
    kept: Vec<KeptShare>,
    /// The sizes of the shares that the current run had refused, unless one nearly as large was
    /// stored afterwards.
    sizes: Vec<usize>,
}

impl Refusals {
    pub(super) fn new(keys: &Keys) -> Self {
        Self {
            keys: keys.clone(),
            kinds: BTreeMap::new(),
            fault: None,
            is_closed: false,
            is_trusted: false,
            pause: FIRST_PAUSE,
            paused_until: None,
            share_stored: None,
        }
    }

    /// Starts a run of repair, and returns whether the run may write here. A run that the operator
    /// asked for always may.
    pub(crate) fn begin_run(&mut self, is_background: bool) -> bool {
        self.is_trusted = false;
        self.is_closed =
            is_background && self.paused_until.is_some_and(|time| time > Instant::now());
        if !self.is_closed {
            self.fault = None;
            self.kinds.retain(|_, it| it.since.elapsed() < MEMORY);
            self.kinds.values_mut().for_each(|it| it.sizes.clear());
        }
        !self.is_closed
    }

    /// Ends a run, and returns the refusal that kept it from writing shares here, if any did.
    pub(crate) fn end_run(&mut self) -> Option<Fault> {
        if self.fault.is_none() {
            self.pause = FIRST_PAUSE;
            self.paused_until = None;
        } else if self.paused_until.is_none_or(|time| time <= Instant::now()) {
            self.paused_until = Some(Instant::now() + self.pause);
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        }
        self.fault.clone()
    }

    /// Keeps the current run from writing here, because even a tiny object was refused.
    pub(crate) fn close(&mut self, fault: Fault) {
        self.is_closed = true;
        self.fault = Some(fault);
    }

    pub(crate) fn kept(&self) -> Vec<KeptShare> {
        let kept = self.kinds.values().flat_map(|it| &it.kept);
        kept.cloned().collect()
    }

    pub(crate) fn has_stored_lately(&self) -> bool {
        self.share_stored.is_some_and(|it| it.elapsed() < RECENT)
    }

    /// Whether several packs may be downloaded for this backend at once.
    pub(crate) fn is_trusted(&self) -> bool {
        self.is_trusted
    }

    /// Whether a share of `size` bytes is worth rebuilding now. After [`MOST_REFUSALS`], only a much
    /// smaller one is, in case the backend has a limit on size.
    pub(crate) fn admits(&self, id: PackId, size: usize) -> bool {
        let admits = |refused: &Refused| {
            !refused.shares.contains(&id)
                && (refused.sizes.len() < MOST_REFUSALS
                    || refused.sizes.iter().all(|refused| size < refused / 2))
        };
        !self.is_closed && self.kinds.get(&id.kind).is_none_or(admits)
    }

    /// Notes how the write of a rebuilt share has ended.
    pub(crate) fn note(&mut self, id: PackId, share: &Bytes, result: &Result<(), Fault>) {
        self.is_trusted = result.is_ok();
        match result {
            Ok(()) => {
                if let Some(refused) = self.kinds.get_mut(&id.kind) {
                    refused.sizes.retain(|size| *size / 2 > share.len());
                }
                self.release(id);
            }
            // Repair leaves a backend out for as long as it is down.
            Err(Fault::Down(_)) => {}
            Err(fault) => {
                self.fault = Some(fault.clone());
                self.keep(id, share);
            }
        }
    }

    /// Drops a kept share that is stored or no longer needed. The refusal may then be over, so the
    /// shares of its kind that are not kept may be rebuilt again.
    pub(crate) fn release(&mut self, id: PackId) {
        if let Some(refused) = self.kinds.get_mut(&id.kind)
            && let Some(index) = refused.kept.iter().position(|kept| kept.id == id)
        {
            refused.kept.remove(index);
            refused.shares = refused.kept.iter().map(|kept| kept.id).collect();
        }
    }

    /// Notes whether the backend has stored a share, for whichever writer.
    pub(super) fn share_put(&mut self, is_stored: bool) {
        self.share_stored = is_stored.then(Instant::now);
        if is_stored && self.kinds.values().all(|it| it.kept.is_empty()) {
            self.paused_until = None;
        }
    }

    fn keep(&mut self, id: PackId, share: &Bytes) {
        let refused = self.kinds.entry(id.kind).or_insert_with(|| Refused {
            since: Instant::now(),
            shares: BTreeSet::new(),
            kept: Vec::new(),
            sizes: Vec::new(),
        });
        refused.sizes.push(share.len());
        if !refused.shares.insert(id) {
            return;
        }
        // The kept shares lie in different subfolders, so that one bad subfolder stops no run.
        let subfolder = |id: PackId| {
            id.path(&self.keys)
                .parts()
                .nth(1)
                .map(|it| it.as_ref().to_owned())
        };
        let is_new = refused
            .kept
            .iter()
            .all(|kept| subfolder(kept.id) != subfolder(id));
        if is_new && refused.kept.len() < MOST_REFUSALS {
            // A copy, since `share` may be a slice of all the pack's shares.
            let bytes = Bytes::copy_from_slice(share);
            refused.kept.push(KeptShare { id, bytes });
        }
    }
}
