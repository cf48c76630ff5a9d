//! Reads chunks through the cache. Reads that want the same chunk at the same time fetch it once.

use std::{collections::hash_map::Entry, sync::Arc};

use tokio::sync::watch;

use super::{
    ReadPath, cache_entry, packs,
    path::{Flights, Found},
};
use crate::{Result, name::Fingerprint};

/// The chunks that one read is fetching into the cache. Dropping it wakes the reads that wait for
/// them.
struct Flight<'a> {
    flights: &'a Flights,
    chunks: Vec<Fingerprint>,
    done: watch::Sender<()>,
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let mut flights = self.flights.lock();
        for fingerprint in &self.chunks {
            flights.remove(fingerprint);
        }
    }
}

/// Returns the content of the `wanted` chunks. With `admit`, chunks that had to be fetched are
/// cached.
pub(super) async fn read(
    reads: &Arc<ReadPath>,
    wanted: Vec<Fingerprint>,
    admit: bool,
) -> Result<Found> {
    let mut flight = Flight {
        flights: &reads.flights,
        chunks: Vec::new(),
        done: watch::Sender::new(()),
    };
    let mut absent = Vec::new();
    let mut cached = Vec::new();
    let mut other_flights = Vec::new();
    for fingerprint in wanted {
        match reads.flights.lock().entry(fingerprint) {
            Entry::Occupied(other) => {
                other_flights.push(other.get().clone());
                cached.push(fingerprint);
            }
            Entry::Vacant(_)
                if reads
                    .cache
                    .as_ref()
                    .is_some_and(|cache| cache.contains(&fingerprint)) =>
            {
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
    reads.traffic.lock().cache_misses += absent.len() as u64;
    let mut found = packs::read(reads, absent, admit).await?;
    drop(flight);
    for mut other in other_flights {
        let _ = other.changed().await;
    }
    if cached.is_empty() {
        return Ok(found);
    }

    let shared = reads.clone();
    let look_up = move || {
        cached
            .into_iter()
            .map(|fingerprint| (fingerprint, cache_entry::get(&shared, &fingerprint)))
            .collect::<Vec<_>>()
    };
    let before = found.len();
    let mut missed = Vec::new();
    for (fingerprint, content) in reads.env.blocking(look_up).await? {
        match content {
            Some(content) => {
                found.insert(fingerprint, content);
            }
            None => missed.push(fingerprint),
        }
    }
    reads.traffic.lock().cache_hits += (found.len() - before) as u64;
    reads.traffic.lock().cache_misses += missed.len() as u64;
    found.extend(packs::read(reads, missed, admit).await?);
    Ok(found)
}
