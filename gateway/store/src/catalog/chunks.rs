//! The table of chunks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    Db, Tx,
    db::{Row, args},
    digest::Table,
    evidence,
    loose::{self, LOOSE},
    packs,
};
use crate::{
    Millis, Result,
    name::Fingerprint,
    pack::{Pack, Slot},
};

pub(crate) struct ChunkRow {
    pub(crate) slot: Slot,
    /// The number of the chunk's pack, or [`LOOSE`]; 0 in a placeholder row, whose pack was lost in
    /// a gap.
    pub(crate) pack: i64,
    /// How many pieces of runs refer to the chunk.
    pub(crate) refs: i64,
    /// The journal entry in which the chunk arrived or last lost a reference.
    pub(crate) stamp: i64,
}

/// Where a chunk can be read.
#[derive(Clone)]
pub(crate) struct Location {
    /// `None` for a loose chunk.
    pub(crate) pack: Option<Arc<Pack>>,
    pub(crate) slot: Slot,
    /// gc may take the chunk once the horizon of all holds reaches this entry; `i64::MAX` while
    /// something refers to the chunk.
    pub(crate) kept_until: i64,
}

/// Reads a slot from the columns `fingerprint, at, len, size`.
fn slot(row: &Row) -> Result<Slot> {
    Ok(Slot {
        fingerprint: row.array(0)?,
        at: row.int(1)? as u32,
        len: row.int(2)? as u32,
        size: row.int(3)? as u32,
    })
}

pub(crate) fn find<'a>(
    db: &mut Db,
    wanted: impl IntoIterator<Item = &'a Fingerprint>,
) -> Result<Vec<Option<ChunkRow>>> {
    let sql =
        "SELECT fingerprint, at, len, size, pack, refs, stamp FROM chunks WHERE fingerprint = $1";
    let record = |row: Row| {
        Ok(ChunkRow {
            slot: slot(&row)?,
            pack: row.int(4)?,
            refs: row.int(5)?,
            stamp: row.int(6)?,
        })
    };
    let rows = db.each(
        sql,
        wanted.into_iter().map(|fingerprint| [fingerprint.into()]),
    )?;
    rows.into_iter()
        .map(|row| row.map(record).transpose())
        .collect()
}

/// The location of each wanted chunk, in order; `None` for a chunk that the catalog lacks.
pub(crate) fn locate(db: &mut Db, wanted: &[Fingerprint]) -> Result<Vec<Option<Location>>> {
    let mut locations = Vec::new();
    // Compaction can move a chunk and remove its pack between the two queries, so try once more if
    // a pack is not found.
    for _ in 0..2 {
        let records = find(db, wanted)?;
        let mut numbers: Vec<_> = records.iter().flatten().map(|record| record.pack).collect();
        numbers.retain(|number| *number != LOOSE);
        numbers.sort_unstable();
        numbers.dedup();
        let packs: Vec<_> = packs::find(db, &numbers)?
            .into_iter()
            .map(|row| Some(Arc::new(row?.pack)))
            .collect();
        let locate = |record: Option<ChunkRow>| {
            let ChunkRow {
                slot,
                pack,
                refs,
                stamp,
            } = record?;
            let pack = match pack {
                LOOSE => None,
                _ => Some(packs[numbers.binary_search(&pack).ok()?].clone()?),
            };
            Some(Location {
                pack,
                slot,
                kept_until: if refs > 0 { i64::MAX } else { stamp },
            })
        };
        locations = records.into_iter().map(locate).collect();
        if packs.iter().all(Option::is_some) {
            break;
        }
    }
    Ok(locations)
}

/// The chunks that are read from a pack, in the order of their offsets.
pub(crate) fn in_pack(db: &mut Db, pack: i64) -> Result<Vec<Slot>> {
    let rows = db.rows(
        "SELECT fingerprint, at, len, size FROM chunks WHERE pack = $1",
        args![pack],
    )?;
    let mut slots = rows.iter().map(slot).collect::<Result<Vec<_>>>()?;
    slots.sort_by_key(|slot| slot.at);
    Ok(slots)
}

/// The loose chunks, in the order in which they arrived.
pub(crate) fn all_loose(db: &mut Db) -> Result<Vec<Slot>> {
    let sql = "SELECT fingerprint, at, len, size FROM chunks WHERE pack = $1
               ORDER BY stamp, fingerprint";
    db.rows(sql, args![LOOSE])?.iter().map(slot).collect()
}

/// Whether any referenced run or chunk is only a placeholder, because it was lost in a gap of the
/// journal. This query scans all runs.
pub(crate) fn any_lost_in_gap(db: &mut Db) -> Result<bool> {
    let sql = "SELECT 1 FROM chunks WHERE pack = 0 AND refs > 0
               UNION ALL SELECT 1 FROM runs WHERE LENGTH(pieces) < 2 AND refs > 0 LIMIT 1";
    Ok(db.row(sql, &[])?.is_some())
}

pub(crate) fn any_in_pack(db: &mut Db, pack: i64) -> Result<bool> {
    Ok(db
        .row("SELECT 1 FROM chunks WHERE pack = $1 LIMIT 1", args![pack])?
        .is_some())
}

/// Up to `limit` chunks that lost their last reference no later than journal entry `entry`, and that
/// no process which is alive at `now` has pinned. Oldest first.
pub(crate) fn unused(
    db: &mut Db,
    entry: i64,
    now: Millis,
    limit: usize,
) -> Result<Vec<Fingerprint>> {
    let sql = "SELECT fingerprint FROM chunks WHERE refs = 0 AND stamp <= $1
               AND NOT EXISTS (SELECT 1 FROM pins JOIN processes ON processes.id = process
                               WHERE name = chunks.fingerprint AND expires > $3)
               ORDER BY stamp LIMIT $2";
    db.rows(sql, args![entry, limit, now])?
        .iter()
        .map(|row| row.array(0))
        .collect()
}

/// Makes an unused chunk count as having arrived in journal entry `stamp`, so that gc leaves it for
/// now.
pub(crate) fn restamp(db: &mut Db, chunk: &Fingerprint, stamp: i64) -> Result<()> {
    db.run(
        "UPDATE chunks SET stamp = $2 WHERE fingerprint = $1",
        args![chunk, stamp],
    )
}

/// Restamps those of the `known` chunks that nothing refers to, since an upload is about to.
pub(crate) fn restamp_unused(tx: &mut Tx, known: &[Option<ChunkRow>]) -> Result<()> {
    let stamp = tx.stamp();
    let mut unused = known.iter().flatten().filter(|row| row.refs == 0);
    unused.try_for_each(|row| restamp(tx.db, &row.slot.fingerprint, stamp))
}

/// Points the chunks in `slots` at `pack`. Each pack that a referenced chunk moves out of gets
/// `pack` as a successor.
pub(super) fn put(tx: &mut Tx, pack: i64, slots: &[Slot]) -> Result<()> {
    let old = find(tx.db, slots.iter().map(|slot| &slot.fingerprint))?;
    subtract_from_totals(tx, old.iter().flatten())?;
    let stamp = tx.stamp();
    let in_use = old
        .iter()
        .flatten()
        .filter(|record| record.refs > 0 && ![0, LOOSE, pack].contains(&record.pack));
    for old_pack in in_use.map(|record| record.pack).collect::<BTreeSet<_>>() {
        evidence::note_successor(tx.db, old_pack, pack, stamp)?;
    }
    // A chunk that only moves keeps its stamp, because any request that may still need the chunk
    // took its hold before that stamp.
    let sql = "INSERT INTO chunks VALUES ($1, $2, $3, $4, $5, 0, $6)
               ON CONFLICT (fingerprint) DO UPDATE SET pack = $2, at = $3, len = $4, size = $5";
    for slot in slots {
        tx.db.run(
            sql,
            args![&slot.fingerprint, pack, slot.at, slot.len, slot.size, stamp],
        )?;
        tx.state.add_row(
            Table::Chunks,
            args![&slot.fingerprint, pack, slot.at, slot.len, slot.size],
        );
        tx.state.chunk_bytes += i64::from(slot.size);
        tx.state.packed_bytes += i64::from(slot.len);
    }
    Ok(())
}

/// Deletes those of these chunks that nothing refers to.
pub(super) fn delete(tx: &mut Tx, fingerprints: &[Fingerprint]) -> Result<()> {
    let unused: Vec<_> = find(tx.db, fingerprints)?
        .into_iter()
        .flatten()
        .filter(|record| record.refs == 0)
        .collect();
    subtract_from_totals(tx, &unused)?;
    let sql = "DELETE FROM chunks WHERE fingerprint = $1";
    unused
        .iter()
        .try_for_each(|record| tx.db.run(sql, args![&record.slot.fingerprint]))
}

/// Takes chunks out of their packs' live bytes and out of the totals.
fn subtract_from_totals<'a>(
    tx: &mut Tx,
    records: impl IntoIterator<Item = &'a ChunkRow>,
) -> Result<()> {
    let mut by_pack = BTreeMap::<i64, i64>::new();
    for ChunkRow { slot, pack, .. } in records {
        *by_pack.entry(*pack).or_default() += i64::from(slot.len);
        if *pack == LOOSE {
            loose::remove(tx, &slot.fingerprint, slot.len)?;
        }
        if *pack != 0 {
            tx.state.remove_row(
                Table::Chunks,
                args![&slot.fingerprint, *pack, slot.at, slot.len, slot.size],
            );
        }
        tx.state.chunk_bytes -= i64::from(slot.size);
        tx.state.packed_bytes -= i64::from(slot.len);
    }
    let sql = "UPDATE packs SET live = live - $2 WHERE id = $1";
    by_pack
        .into_iter()
        .try_for_each(|(pack, bytes)| tx.db.run(sql, args![pack, bytes]))
}
