//! The tables of packs and of their layouts.

use std::{collections::BTreeSet, sync::Arc};

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use strew_codes::Code;

use super::{
    Catalog, Db,
    db::{Row, args, malformed},
    evidence,
};
use crate::{
    Error, Result,
    name::Kind,
    pack::{Checked, Layout, Pack, PackInfo, Place, ShareSet, code_of},
    record::encode,
};

/// A query whose rows [`PackRow::from_row`] reads.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT body, (SELECT body FROM layouts WHERE layouts.id = packs.layout),
                    missing, live, dead, id FROM packs ",
            $rest
        )
    };
}

const PAGE: usize = 256;

#[derive(Clone)]
pub(crate) struct PackRow {
    pub(crate) pack: Pack,
    /// The bytes of the chunks that are read from the pack; 1 for a document.
    pub(crate) live: i64,
    /// The pack is no longer needed. Its row stays until its shares are deleted.
    pub(crate) dead: bool,
}

/// The totals of the packs that have one layout.
pub(crate) struct Total {
    pub(crate) layout: Arc<Layout>,
    /// The number of packs that are not dead.
    pub(crate) packs: i64,
    /// The bytes of shares at each of the layout's backends, dead packs included.
    pub(crate) bytes: i64,
}

/// A group of packs that have the same layout and lack the same shares.
pub(crate) struct Incomplete {
    pub(crate) layout: Arc<Layout>,
    pub(crate) missing: ShareSet,
    pub(crate) packs: u64,
}

impl Incomplete {
    /// Whether fewer than k good shares are left.
    pub(crate) fn is_lost(&self) -> Result<bool> {
        Ok(self.layout.places.len() < self.layout.code()?.k() + self.missing.len())
    }
}

impl PackRow {
    fn from_row(row: &Row) -> Result<Self> {
        let layout = Arc::new(row.decode(1)?);
        let pack = Pack {
            info: checked_info(row.decode(0)?, row.int(5)?)?,
            missing: missing(row.int(2)?, &layout)?,
            layout,
        };
        Ok(Self {
            pack,
            live: row.int(3)?,
            dead: row.int(4)? != 0,
        })
    }

    fn all(rows: &[Row]) -> Result<Vec<Self>> {
        rows.iter().map(Self::from_row).collect()
    }
}

/// Parses the column `missing`. Fails if it names a share that the layout does not have.
fn missing(column: i64, layout: &Layout) -> Result<ShareSet> {
    let missing = ShareSet::from_bits(column as u64);
    if (missing - layout.shares()).is_empty() {
        Ok(missing)
    } else {
        Err(malformed())
    }
}

pub(crate) fn find(db: &mut Db, numbers: &[i64]) -> Result<Vec<Option<PackRow>>> {
    let rows = db.each(
        select!("WHERE id = $1"),
        numbers.iter().map(|&number| [number.into()]),
    )?;
    rows.iter()
        .map(|row| row.as_ref().map(PackRow::from_row).transpose())
        .collect()
}

pub(crate) fn one(db: &mut Db, number: i64) -> Result<Option<PackRow>> {
    Ok(find(db, &[number])?.pop().flatten())
}

/// The next packs that are not dead, by number.
pub(crate) fn page(db: &mut Db, after: i64) -> Result<Vec<PackRow>> {
    PackRow::all(&db.rows(
        select!("WHERE id > $1 AND dead = 0 ORDER BY id LIMIT $2"),
        args![after, PAGE],
    )?)
}

/// Every pack that is not dead and has a number above `after`, in order.
pub(crate) fn stream(catalog: &Catalog, after: i64) -> BoxStream<'_, Result<PackRow>> {
    let next = move |after| async move {
        let page = catalog.read(move |db| page(db, after)).await?;
        let last = page.last().map(|record| record.pack.number());
        Ok::<_, Error>(last.map(|last| (stream::iter(page).map(Ok), last)))
    };
    stream::try_unfold(after, next).try_flatten().boxed()
}

/// The next dead packs, by number.
pub(crate) fn dead_page(db: &mut Db, after: i64) -> Result<Vec<PackRow>> {
    PackRow::all(&db.rows(
        select!("WHERE id > $1 AND dead = 1 ORDER BY id LIMIT $2"),
        args![after, PAGE],
    )?)
}

/// The next packs of `group`, by number.
pub(crate) fn incomplete_page(db: &mut Db, group: &Incomplete, after: i64) -> Result<Vec<PackRow>> {
    let sql = select!(
        "WHERE missing <> 0 AND layout = $1 AND missing = $2 AND id > $3 AND live > 0
         ORDER BY id LIMIT $4"
    );
    PackRow::all(&db.rows(sql, args![group.layout.id(), group.missing, after, PAGE])?)
}

/// The groups of packs that lack shares. Packs without live bytes are left out.
pub(crate) fn incomplete(db: &mut Db) -> Result<Vec<Incomplete>> {
    let sql = "SELECT (SELECT body FROM layouts WHERE layouts.id = packs.layout), missing, COUNT(*)
               FROM packs WHERE missing <> 0 AND live > 0
               GROUP BY layout, missing ORDER BY layout, missing";
    let group = |row: &Row| {
        let layout = Arc::new(row.decode(0)?);
        Ok(Incomplete {
            missing: missing(row.int(1)?, &layout)?,
            layout,
            packs: row.int(2)? as u64,
        })
    };
    db.rows(sql, &[])?.iter().map(group).collect()
}

/// Each way in which a document of the journal is stored: its layout and its missing shares. This
/// query scans all packs.
pub(crate) fn of_documents(db: &mut Db) -> Result<Vec<(Layout, ShareSet)>> {
    // A chunk takes more than one byte, so only documents have this number of live bytes.
    let sql = "SELECT (SELECT body FROM layouts WHERE layouts.id = packs.layout), missing
               FROM packs WHERE live = 1 AND dead = 0 GROUP BY layout, missing";
    let stored = |row: &Row| {
        let layout = row.decode(0)?;
        let missing = missing(row.int(1)?, &layout)?;
        Ok((layout, missing))
    };
    db.rows(sql, &[])?.iter().map(stored).collect()
}

pub(crate) fn totals(db: &mut Db) -> Result<Vec<Total>> {
    let total = |row: &Row| {
        Ok(Total {
            layout: Arc::new(row.decode(0)?),
            packs: row.int(1)?,
            bytes: row.int(2)?,
        })
    };
    db.rows("SELECT body, packs, bytes FROM layouts ORDER BY id", &[])?
        .iter()
        .map(total)
        .collect()
}

/// The codes of the packs that are not dead. A damaged row is left out, since it must not keep the
/// store from opening.
pub(crate) fn codes(db: &mut Db) -> Result<Vec<Arc<Code>>> {
    let rows = db.rows("SELECT id, body FROM layouts WHERE packs > 0", &[])?;
    let descriptor = |row: &Row| {
        let layout: Layout = row.decode(1).ok()?;
        (layout.id() == row.int(0).ok()?).then_some(layout.code)
    };
    let descriptors: BTreeSet<_> = rows.iter().filter_map(descriptor).collect();
    Ok(descriptors
        .iter()
        .filter_map(|it| code_of(it).ok())
        .collect())
}

pub(crate) fn insert(db: &mut Db, pack: &Pack, live: i64) -> Result<()> {
    if pack.info.id.kind != Kind::Journal {
        evidence::forget_name(db, pack.info.id)?;
    }
    let layout = add_to_totals(db, &pack.layout, 1, pack.info.share_len.into())?;
    let sql = "INSERT INTO packs VALUES ($1, $2, $3, $4, 0, $5)";
    db.run(
        sql,
        args![
            pack.number(),
            layout,
            pack.missing,
            live,
            &encode(&pack.info)
        ],
    )
}

/// Notes shares as bad or good, and returns true. If the pack has moved or died since `seen` was
/// read, it changes nothing and returns false.
pub(crate) fn mark(db: &mut Db, seen: &Pack, checked: Checked) -> Result<bool> {
    let Some(current) = one(db, seen.number())? else {
        return Ok(false);
    };
    if current.dead || current.pack.layout != seen.layout {
        return Ok(false);
    }
    let missing = checked.applied_to(current.pack.missing);
    db.run(
        "UPDATE packs SET missing = $2 WHERE id = $1",
        args![seen.number(), missing],
    )?;
    Ok(true)
}

/// Gives a pack a new layout. A share whose place changes has just been written there, so it no
/// longer counts as missing.
pub(super) fn set_layout(db: &mut Db, pack: &Pack, new: &Layout) -> Result<()> {
    let stays = |index: &usize| pack.layout.places.get(*index) == new.places.get(*index);
    let missing: ShareSet = pack.missing.iter().filter(stays).collect();
    add_to_totals(db, &pack.layout, -1, -i64::from(pack.info.share_len))?;
    let layout = add_to_totals(db, new, 1, pack.info.share_len.into())?;
    db.run(
        "UPDATE packs SET layout = $2, missing = $3 WHERE id = $1",
        args![pack.number(), layout, missing],
    )
}

/// Declares a pack dead. Its shares still count as used space until they are deleted.
pub(crate) fn mark_dead(db: &mut Db, number: i64) -> Result<()> {
    let Some(PackRow {
        pack, dead: false, ..
    }) = one(db, number)?
    else {
        return Ok(());
    };
    add_to_totals(db, &pack.layout, -1, 0)?;
    db.run(
        "UPDATE packs SET dead = 1, missing = 0 WHERE id = $1",
        args![number],
    )
}

/// Notes that these shares of a dead pack are deleted, so that they no longer count as used space.
/// When the last share is deleted, the pack's row is removed.
pub(crate) fn note_deleted(db: &mut Db, seen: &Pack, shares: ShareSet) -> Result<()> {
    let Some(record) = one(db, seen.number())? else {
        return Ok(());
    };
    if !record.dead || record.pack.layout != seen.layout {
        return Ok(());
    }
    let place = |(index, place): (usize, &Place)| {
        if shares.contains(index) {
            Place::NOWHERE
        } else {
            place.clone()
        }
    };
    let left = Layout {
        code: seen.layout.code.clone(),
        places: seen.layout.places.iter().enumerate().map(place).collect(),
        receipts: Vec::new(),
    };
    if left.places.iter().all(|place| *place == Place::NOWHERE) {
        return remove(db, &record);
    }
    let bytes = i64::from(seen.info.share_len);
    let layout = add_to_totals(db, &left, 0, bytes)?;
    add_to_totals(db, &seen.layout, 0, -bytes)?;
    db.run(
        "UPDATE packs SET layout = $2 WHERE id = $1",
        args![seen.number(), layout],
    )
}

pub(super) fn remove(db: &mut Db, record: &PackRow) -> Result<()> {
    let PackRow { pack, dead, .. } = record;
    db.run("DELETE FROM packs WHERE id = $1", args![pack.number()])?;
    if *dead && pack.info.id.kind == Kind::Data {
        evidence::forget_death(db, pack.number())?;
    }
    add_to_totals(
        db,
        &pack.layout,
        -i64::from(!dead),
        -i64::from(pack.info.share_len),
    )?;
    Ok(())
}

/// Adds `packs` and `bytes`, which may be negative, to a layout's totals, and returns the layout's
/// id. A layout's row exists only while it has bytes.
fn add_to_totals(db: &mut Db, layout: &Layout, packs: i64, bytes: i64) -> Result<i64> {
    let id = layout.id();
    let sql = "INSERT INTO layouts VALUES ($1, $2, $3, $4) ON CONFLICT (id)
               DO UPDATE SET packs = layouts.packs + $2, bytes = layouts.bytes + $3";
    db.run(sql, args![id, packs, bytes, &encode(layout)])?;
    if bytes < 0 {
        db.run("DELETE FROM layouts WHERE id = $1 AND bytes = 0", args![id])?;
    }
    Ok(id)
}

/// Fails unless a pack's record belongs to the row of this `id`. A walk through the table goes on
/// from the number in the record, and would otherwise never end.
pub(super) fn checked_info(info: PackInfo, id: i64) -> Result<PackInfo> {
    if info.id.number == id {
        Ok(info)
    } else {
        Err(malformed())
    }
}
