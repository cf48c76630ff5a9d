//! A stretch of an upload, cut into chunks: which of them are new, and the way of those to the packer.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;

use super::packer::{Delivery, Place};
use crate::{
    Result,
    catalog::{Piece, chunks},
    engine::{Domain, Engine},
    journal::Ticket,
    pack::{Fingerprint, Item, Payload},
    space::Room,
};

pub(super) struct Batch {
    /// Each a slice of one buffer.
    chunks: Vec<(Fingerprint, Bytes)>,
    /// Bytes in all of them.
    pub(super) len: usize,
    /// Of the buffer.
    capacity: usize,
}

/// A batch whose chunks are all in the catalog, or in the packs of `tickets`.
#[derive(Default)]
pub(super) struct Stored {
    pub(super) pieces: Vec<Piece>,
    pub(super) tickets: Vec<Arc<Ticket>>,
}

impl Batch {
    /// Cuts as much of `bytes` as can be decided; all of it if it is the `last`.
    pub(super) fn cut(domain: &Domain, bytes: &Bytes, capacity: usize, last: bool) -> Self {
        let (mut len, mut slices) = (0, Vec::new());
        while let Some(chunk) = domain.chunker.cut(&bytes[len..], last) {
            slices.push(&bytes[len..len + chunk]);
            len += chunk;
        }
        let fingerprints = domain.fingerprinter.fingerprints(&slices);
        let chunks = fingerprints.into_iter().zip(slices.iter().map(|slice| bytes.slice_ref(slice))).collect();
        Self { chunks, len, capacity }
    }

    pub(super) fn pieces(&self) -> Vec<Piece> {
        let piece =
            |(fingerprint, bytes): &(_, Bytes)| Piece { fingerprint: *fingerprint, skip: 0, len: bytes.len() as u32 };
        self.chunks.iter().map(piece).collect()
    }

    /// `held` is the entry that the upload's hold dates from.
    pub(super) async fn store(self, engine: &Arc<Engine>, place: Place, held: i64, room: Room) -> Result<Stored> {
        let (pieces, Self { mut chunks, len, capacity }) = (self.pieces(), self);
        let mut seen = HashSet::new();
        chunks.retain(|(fingerprint, _)| seen.insert(*fingerprint));
        // The packer first: it lets go of a chunk only once the catalog has it.
        let mut tickets = engine.packer.claim(&mut chunks);
        let (chunks, heals) = unknown(engine, chunks, held).await?;

        let new: usize = chunks.iter().map(|(_, bytes)| bytes.len()).sum();
        engine.traffic.lock().count_in(len, len - new);
        if new > 0 {
            let items = prepare(engine, chunks, capacity).await;
            tickets.extend(engine.pack(Delivery { place, items, heals, room }).await?);
        }
        Ok(Stored { pieces, tickets })
    }
}

/// The chunks that the catalog cannot vouch for, and those among them that it has but cannot read.
async fn unknown(
    engine: &Engine,
    chunks: Vec<(Fingerprint, Bytes)>,
    held: i64,
) -> Result<(Vec<(Fingerprint, Bytes)>, Vec<Fingerprint>)> {
    let wanted: Vec<_> = chunks.iter().map(|(fingerprint, _)| *fingerprint).collect();
    let locations = engine.peek(move |db| chunks::locate(db, &wanted)).await?;
    let (pool, mut new, mut heals) = (engine.pool(), Vec::new(), Vec::new());
    for (chunk, location) in chunks.into_iter().zip(locations) {
        match location {
            Some(at) if pool.spare_shares(&at.pack.layout, at.pack.missing)? < 0 => heals.push(chunk.0),
            Some(at) if at.kept_until > held => continue,
            _ => {}
        }
        new.push(chunk);
    }
    Ok((new, heals))
}

/// Compresses chunks. Those that stay as they are keep their buffer alive, so a few of them are copied out of it.
async fn prepare(engine: &Engine, chunks: Vec<(Fingerprint, Bytes)>, capacity: usize) -> Vec<Item> {
    let bytes = chunks.iter().map(|(_, bytes)| bytes.len()).sum();
    let item =
        |(fingerprint, bytes): (_, Bytes)| Item { fingerprint, size: bytes.len() as u32, payload: Payload::of(bytes) };
    let prepare = move || {
        let mut items: Vec<_> = chunks.into_iter().map(item).collect();
        let kept: Vec<_> =
            items.iter_mut().map(|item| &mut item.payload).filter(|payload| !payload.compressed).collect();
        if kept.iter().map(|payload| payload.bytes.len()).sum::<usize>() < capacity / 4 * 3 {
            kept.into_iter().for_each(|payload| payload.bytes = Bytes::copy_from_slice(&payload.bytes));
        }
        items
    };
    engine.env.cpu(bytes, prepare).await
}

impl crate::Traffic {
    fn count_in(&mut self, bytes: usize, known: usize) {
        self.bytes_in += bytes as u64;
        self.bytes_deduplicated += known as u64;
    }
}
