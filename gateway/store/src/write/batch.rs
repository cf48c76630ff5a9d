//! A stretch of an upload, cut into chunks: which of them are new, and the way of those to the packer.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;

use super::{
    WritePath,
    domain::Domain,
    packer::{Delivery, Origin},
};
use crate::{
    Result, Traffic,
    catalog::chunks,
    journal::PendingPack,
    model::Piece,
    name::Fingerprint,
    pack::{Item, Payload},
    space::Reservation,
};

pub(super) struct Batch {
    /// Each a slice of one buffer.
    chunks: Vec<(Fingerprint, Bytes)>,
    /// Bytes in all of them.
    pub(super) len: usize,
    /// Of the buffer.
    capacity: usize,
}

/// A batch whose chunks are all in the catalog, or in the packs of `pending_packs`.
#[derive(Default)]
pub(super) struct Stored {
    pub(super) pieces: Vec<Piece>,
    pub(super) pending_packs: Vec<Arc<PendingPack>>,
}

impl Batch {
    /// Cuts as much of `bytes` as can be decided; all of it if it is the `last`.
    pub(super) fn cut(domain: &Domain, bytes: &Bytes, capacity: usize, last: bool) -> Self {
        let mut len = 0;
        let mut slices = Vec::new();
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
    pub(super) async fn store(
        self,
        writes: &Arc<WritePath>,
        place: Origin,
        held: i64,
        room: Reservation,
    ) -> Result<Stored> {
        let pieces = self.pieces();
        let Self { mut chunks, len, capacity } = self;
        let mut seen = HashSet::new();
        chunks.retain(|(fingerprint, _)| seen.insert(*fingerprint));
        // The packer first: it lets go of a chunk only once the catalog has it.
        let mut pending_packs = writes.packer.take_pending(&mut chunks);
        let (chunks, heals) = unknown(writes, chunks, held).await?;

        let new: usize = chunks.iter().map(|(_, bytes)| bytes.len()).sum();
        count_in(&mut writes.traffic.lock(), len, len - new);
        if new > 0 {
            let items = prepare(writes, chunks, capacity).await;
            pending_packs.extend(writes.packer.add(Delivery { place, items, heals, room }).await?);
        }
        Ok(Stored { pieces, pending_packs })
    }
}

/// The chunks that the catalog cannot vouch for, and those among them that it has but cannot read.
async fn unknown(
    writes: &WritePath,
    chunks: Vec<(Fingerprint, Bytes)>,
    held: i64,
) -> Result<(Vec<(Fingerprint, Bytes)>, Vec<Fingerprint>)> {
    let wanted: Vec<_> = chunks.iter().map(|(fingerprint, _)| *fingerprint).collect();
    let locations = writes.journal.lookup(move |db| chunks::locate(db, &wanted)).await?;
    let pool = writes.pool.get();
    let mut new = Vec::new();
    let mut heals = Vec::new();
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
async fn prepare(writes: &WritePath, chunks: Vec<(Fingerprint, Bytes)>, capacity: usize) -> Vec<Item> {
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
    writes.env.cpu(bytes, prepare).await
}

fn count_in(traffic: &mut Traffic, bytes: usize, known: usize) {
    traffic.bytes_in += bytes as u64;
    traffic.bytes_deduplicated += known as u64;
}
