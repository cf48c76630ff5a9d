//! Reads chunks through the cache.
//!
//! An entry is the chunk as it is sealed in its pack, after a head that says how to open it. So caching costs no
//! encryption, and the chunk's own tag proves an entry right.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Found, packs};
use crate::{
    Result,
    engine::Engine,
    pack::{self, Facts, Fingerprint, OVERHEAD, PackId, Payload, Slot, pack_cipher},
};

/// The pack's id and wrapped key, the chunk's offset in it, and the chunk's size.
const HEAD: usize = 24 + 32 + 4 + 4;

/// Chunks that some read is fetching into the cache, each with a channel that closes when it is done.
#[derive(Default)]
pub(crate) struct Flights(Mutex<HashMap<Fingerprint, watch::Receiver<()>>>);

struct Flight<'a> {
    flights: &'a Flights,
    chunks: Vec<Fingerprint>,
    done: watch::Sender<()>,
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let mut flights = self.flights.0.lock();
        self.chunks.iter().for_each(|fingerprint| drop(flights.remove(fingerprint)));
    }
}

pub(super) async fn read(engine: &Arc<Engine>, wanted: Vec<Fingerprint>, admit: bool) -> Result<Found> {
    let mut flight = Flight { flights: &engine.flights, chunks: Vec::new(), done: watch::Sender::new(()) };
    let (mut absent, mut cached, mut others) = (Vec::new(), Vec::new(), Vec::new());
    for fingerprint in wanted {
        match engine.flights.0.lock().entry(fingerprint) {
            Entry::Occupied(other) => {
                others.push(other.get().clone());
                cached.push(fingerprint);
            }
            Entry::Vacant(_) if engine.cache.as_ref().is_some_and(|it| it.contains(&fingerprint)) => {
                cached.push(fingerprint)
            }
            Entry::Vacant(free) => {
                if admit {
                    free.insert(flight.done.subscribe());
                    flight.chunks.push(fingerprint);
                }
                absent.push(fingerprint);
            }
        }
    }
    engine.traffic.lock().cache_misses += absent.len() as u64;
    let mut found = packs::read(engine, absent, admit).await?;
    drop(flight);
    for mut other in others {
        let _ = other.changed().await;
    }
    if cached.is_empty() {
        return Ok(found);
    }

    let shared = engine.clone();
    let look_up =
        move || cached.into_iter().map(|fingerprint| (fingerprint, get(&shared, &fingerprint))).collect::<Vec<_>>();
    let (before, mut missed) = (found.len(), Vec::new());
    for (fingerprint, content) in engine.env.blocking(look_up).await? {
        match content {
            Some(content) => drop(found.insert(fingerprint, content)),
            None => missed.push(fingerprint),
        }
    }
    engine.traffic.lock().cache_hits += (found.len() - before) as u64;
    engine.traffic.lock().cache_misses += missed.len() as u64;
    found.extend(packs::read(engine, missed, admit).await?);
    Ok(found)
}

fn get(engine: &Engine, fingerprint: &Fingerprint) -> Option<Bytes> {
    let (cache, mut entry) = (engine.cache.as_ref()?, Vec::new());
    let content = cache.get(fingerprint, &mut entry).then(|| open(engine, fingerprint, entry))?;
    if content.is_none() {
        cache.remove(fingerprint);
    }
    content
}

fn open(engine: &Engine, fingerprint: &Fingerprint, mut entry: Vec<u8>) -> Option<Bytes> {
    let (head, sealed) = entry.split_first_chunk_mut::<HEAD>()?;
    let (id, head) = head.split_first_chunk()?;
    let (key, head) = head.split_first_chunk()?;
    let (at, size) = (u32::from_be_bytes(*head.first_chunk()?), u32::from_be_bytes(*head.last_chunk()?));
    let compressed = pack::open(&pack_cipher(&engine.keys, PackId::from_bytes(id)?, key), fingerprint, at, sealed)?;
    let payload = HEAD..entry.len() - OVERHEAD;
    let payload = Payload { bytes: Bytes::from(entry).slice(payload), compressed };
    (size as usize <= pack::MAX_BYTES).then(|| payload.content(size))?
}

/// Caches sealed chunks, given the bytes of their pack from `offset` on.
pub(super) fn keep(engine: &Engine, pack: &Facts, slots: &[Slot], bytes: &[u8], offset: usize) {
    let Some(cache) = &engine.cache else { return };
    let head =
        |slot: &Slot| [&pack.id.to_bytes()[..], &pack.key, &slot.at.to_be_bytes(), &slot.size.to_be_bytes()].concat();
    let heads: Vec<_> = slots.iter().map(head).collect();
    let sealed = |slot: &Slot| bytes.get(slot.at as usize - offset..)?.get(..slot.len as usize);
    let entries =
        slots.iter().zip(&heads).filter_map(|(slot, head)| Some((slot.fingerprint, &head[..], sealed(slot)?)));
    cache.put_many(&entries.collect::<Vec<_>>());
}
