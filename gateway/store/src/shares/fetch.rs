//! Gets stripes from the best k backends, and goes to the others when one is slow, absent or wrong.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};

use super::ShareStore;
use crate::{
    Error, Result,
    backend::{Backend, Fault},
    environment::CODING_SPEEDUP,
    pack::{Coder, Decoded, OVERHEAD, Pack, Payload, ShareSet, Slot, open_chunk, pack_cipher},
};

/// The least wait before a further share is asked for in place of a slow one.
const HEDGE: Duration = Duration::from_millis(250);

/// A read of neighbouring stripes of one pack.
pub(crate) struct Fetch<'a> {
    store: &'a ShareStore,
    pack: &'a Pack,
    pub(crate) coder: Arc<Coder>,
    stripes: Range<usize>,
    /// Shares not yet asked for, the best last.
    untried: Vec<(usize, Arc<Backend>)>,
    parts: Vec<(usize, Bytes)>,
    /// The shares that did not come, or came damaged.
    pub(crate) suspect: ShareSet,
    /// The shares that their backends do not have.
    pub(crate) absent: ShareSet,
    /// Backends that gave no answer, so that more may be had later.
    silent: Vec<String>,
    /// What is done with the stripes may wait for a disk, so it never runs on an I/O thread.
    may_block: bool,
}

impl<'a> Fetch<'a> {
    /// Prepares to read the stripes that cover `bytes` of the pack, or all stripes with the secret.
    pub(crate) fn new(store: &'a ShareStore, pack: &'a Pack, bytes: Option<Range<usize>>) -> Result<Self> {
        let coder = Arc::new(Coder::new(&store.keys, pack.info.id, &pack.layout.code, pack.info.len)?);
        let stripes = bytes.map_or(coder.geometry.stripes(), |bytes| coder.geometry.covering(bytes));
        let pool = store.pool();
        let mut untried = Vec::new();
        let mut silent = Vec::new();
        for (index, place) in pack.layout.places.iter().enumerate() {
            match pool.backend(&place.backend) {
                Some(backend) => untried.push((index, backend.clone())),
                None => silent.push(format!("`{}` is not configured", place.backend)),
            }
        }
        let len = coder.geometry.decoded_len(stripes.clone()) / coder.code.k();
        untried.sort_by_cached_key(|(index, backend)| {
            backend.monitor.read_rank(backend.options.egress_price, pack.missing.contains(*index), len)
        });
        untried.reverse();
        Ok(Self {
            store,
            pack,
            coder,
            stripes,
            untried,
            parts: Vec::new(),
            suspect: ShareSet::NONE,
            absent: ShareSet::NONE,
            silent,
            may_block: false,
        })
    }

    /// Fetches until `wanted` shares are at hand or none is left to ask for.
    async fn gather(&mut self, wanted: usize) {
        let range =
            self.coder.geometry.share_offset(self.stripes.start)..self.coder.geometry.share_offset(self.stripes.end);
        let mut running = FuturesUnordered::new();
        let mut asked = Vec::new();
        let pool = self.store.pool();
        let mut hedges = 0;
        while self.parts.len() < wanted {
            while self.parts.len() + running.len() < wanted + hedges
                && let Some((index, backend)) = self.untried.pop()
            {
                asked.push((index, backend.clone(), hedges));
                let id = self.pack.share_id(index);
                let range = range.clone();
                running.push(async move { (index, backend.get(id, range).await) });
            }
            let expected =
                asked.iter().map(|(_, backend, _)| backend.monitor.read_time(range.len())).max().unwrap_or_default();
            let may_hedge = self.untried.last().is_some_and(|(_, backend)| backend.is_up());
            let (index, result) = tokio::select! {
                biased;
                answer = running.next() => match answer {
                    Some(answer) => answer,
                    None => break,
                },
                () = tokio::time::sleep(HEDGE + 3 * expected), if may_hedge => {
                    hedges += 1;
                    continue;
                }
            };
            let name = &self.pack.layout.places[index].backend;
            asked.retain(|(other, ..)| *other != index);
            match result {
                Ok(part) => self.parts.push((index, part)),
                Err(Fault::Absent) if pool.is_up(name) => {
                    self.suspect.insert(index);
                    self.absent.insert(index);
                }
                Err(fault) => {
                    self.suspect.insert(index);
                    self.silent.push(format!("`{name}`: {fault}"));
                }
            }
        }
        for (index, backend, round) in asked {
            if round < hedges {
                backend.monitor.mark_slow_reader();
            }
            self.untried.push((index, backend));
        }
        self.parts.sort_by_key(|(index, _)| *index);
    }

    /// Decodes from k shares and trusts them.
    async fn unchecked<T: Send + 'static>(&mut self, then: impl FnOnce(Decoded) -> T + Send + 'static) -> T {
        self.gather(self.coder.code.k()).await;
        self.decode(false, then).await
    }

    /// Decodes from blocks that pass their checks, fetching shares until every stripe has k or there are no more.
    pub(crate) async fn checked(&mut self) -> Decoded {
        self.gather(self.coder.code.k()).await;
        loop {
            let decoded = self.decode(true, |decoded| decoded).await;
            self.suspect |= decoded.damaged;
            if decoded.whole {
                return decoded;
            }
            if self.untried.is_empty() {
                self.recheck_absent().await;
                return decoded;
            }
            drop(decoded);
            self.gather(self.parts.len() + 1).await;
        }
    }

    /// A disk that was unmounted a moment ago says "not found" too. That is an outage, and no loss.
    async fn recheck_absent(&mut self) {
        let pool = self.store.pool();
        for (index, place) in self.pack.layout.places.iter().enumerate() {
            let Some(backend) = pool.backend(&place.backend).filter(|_| self.absent.contains(index)) else {
                continue;
            };
            backend.monitor.probe().await;
            if let Some(cause) = backend.health().problem() {
                self.absent.remove(index);
                self.silent.push(format!("`{}`: {cause}", place.backend));
            }
        }
    }

    async fn decode<T: Send + 'static>(&self, check: bool, then: impl FnOnce(Decoded) -> T + Send + 'static) -> T {
        let coder = self.coder.clone();
        let stripes = self.stripes.clone();
        let parts = self.parts.clone();
        let bytes = coder.geometry.decoded_len(stripes.clone());
        let weight = if self.may_block { usize::MAX } else { bytes / CODING_SPEEDUP };
        self.store.env.cpu(weight, move || then(coder.decode(stripes, &parts, check))).await
    }

    /// The shares that have been fetched.
    pub(crate) fn fetched(&self) -> ShareSet {
        self.parts.iter().map(|(index, _)| *index).collect()
    }

    /// Why something could not be decoded.
    pub(crate) fn error(&self) -> Error {
        let k = self.coder.code.k();
        if !self.silent.is_empty() {
            return Error::Unavailable(format!("a read needs {k} good shares; {}", self.silent.join("; ")));
        }
        let places = self.pack.layout.places.iter().enumerate();
        let names: Vec<_> = places.filter(|(i, _)| self.suspect.contains(*i)).map(|(_, at)| &*at.backend).collect();
        Error::Damaged(format!(
            "data is damaged beyond repair: a read needs {k} good shares, and those at `{}` are missing or wrong",
            names.join("`, `")
        ))
    }
}

/// The chunks that [`ShareStore::read_slots`] was asked for.
pub(crate) struct Opened {
    /// In the order asked for; `None` for one that cannot be read.
    pub(crate) payloads: Vec<Option<Payload>>,
    pub(crate) suspect: ShareSet,
    /// Why any is `None`.
    pub(crate) error: Option<Error>,
}

/// Sees chunks before they are decrypted or known to be right, in their pack's bytes from an offset on.
pub(crate) type SealedObserver = Arc<dyn Fn(&[Slot], &[u8], usize) + Send + Sync>;

impl ShareStore {
    /// Reads chunks that lie close together, given in ascending order, with one request to each of k backends.
    pub(crate) async fn read_slots(
        &self,
        pack: &Pack,
        slots: &[Slot],
        observer: Option<SealedObserver>,
    ) -> Result<Opened> {
        let end = slots.last().map_or(0, |slot| slot.at as usize + slot.len as usize);
        if end > pack.info.len as usize {
            return Err(Error::Catalog("a chunk lies outside its pack; run `strew recover`".into()));
        }
        let mut fetch = Fetch::new(self, pack, Some(slots.first().map_or(0, |slot| slot.at as usize)..end))?;
        fetch.may_block = observer.is_some();
        let offset = fetch.coder.geometry.decoded_len(1..fetch.stripes.start);
        let cipher = pack_cipher(&self.keys, pack.info.id, &pack.info.key);
        let slots = slots.to_vec();
        let open_all = move |Decoded { mut bytes, .. }| {
            observer.iter().for_each(|observer| observer(&slots, &bytes, offset));
            let place = |slot: &Slot| slot.at as usize - offset..slot.at as usize - offset + slot.len as usize;
            let opened: Vec<_> = slots
                .iter()
                .map(|slot| open_chunk(&cipher, &slot.fingerprint, slot.at, bytes.get_mut(place(slot))?))
                .collect();
            let bytes = Bytes::from(bytes);
            let payload = |(slot, compressed): (&Slot, Option<bool>)| {
                let place = place(slot);
                compressed
                    .map(|compressed| Payload { bytes: bytes.slice(place.start..place.end - OVERHEAD), compressed })
            };
            slots.iter().zip(opened).map(payload).collect::<Vec<_>>()
        };
        // A chunk's own tag proves it right. The shares' check values are needed only to find who spoiled one.
        let mut payloads = fetch.unchecked(open_all.clone()).await;
        if payloads.iter().any(Option::is_none) {
            drop(payloads);
            let decoded = fetch.checked().await;
            payloads = self.env.cpu(decoded.bytes.len(), move || open_all(decoded)).await;
        }
        let error = payloads.iter().any(Option::is_none).then(|| fetch.error());
        Ok(Opened { payloads, suspect: fetch.suspect, error })
    }
}
