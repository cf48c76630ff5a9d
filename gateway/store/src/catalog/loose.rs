//! The table of loose chunks. Each also has a row among the chunks, whose pack is [`LOOSE`].

use super::{Db, Tx, db::args, digest::Table};
use crate::{
    Result,
    name::Fingerprint,
    pack::{LooseChunk, Slot},
};

/// Stands for the pack of a chunk that has none. The numbers of packs are positive.
pub(crate) const LOOSE: i64 = -1;

/// Each of these chunks, unless it has been gathered or deleted since it was looked up.
pub(crate) fn find(db: &mut Db, slots: &[Slot]) -> Result<Vec<Option<LooseChunk>>> {
    let sql = "SELECT sealed FROM loose WHERE fingerprint = $1";
    let rows = db.each(sql, slots.iter().map(|slot| [(&slot.fingerprint).into()]))?;
    let mut chunks = Vec::new();
    for (slot, row) in slots.iter().zip(rows) {
        let sealed = row.map(|row| row.bytes(0).map(<[_]>::to_vec)).transpose()?;
        chunks.push(sealed.map(|sealed| LooseChunk {
            fingerprint: slot.fingerprint,
            size: slot.size,
            sealed,
        }));
    }
    Ok(chunks)
}

pub(super) fn insert(tx: &mut Tx, chunk: &LooseChunk) -> Result<()> {
    let columns = args![&chunk.fingerprint, &chunk.sealed];
    tx.state.add_row(Table::Loose, columns);
    tx.state.loose_bytes += i64::from(chunk.slot().len);
    tx.db.run("INSERT INTO loose VALUES ($1, $2)", columns)
}

pub(super) fn remove(tx: &mut Tx, chunk: &Fingerprint, len: u32) -> Result<()> {
    let sql = "DELETE FROM loose WHERE fingerprint = $1 RETURNING fingerprint, sealed";
    let rows = tx.db.rows(sql, args![chunk])?;
    tx.state.remove_rows(Table::Loose, &rows);
    tx.state.loose_bytes -= i64::from(len);
    Ok(())
}
