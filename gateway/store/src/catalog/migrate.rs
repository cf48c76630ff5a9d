//! Brings a catalog of format 1 to format 2, in one transaction. A release that knows only format 1 then refuses it.

use super::{Db, Lineage, State, audit, buckets, db::Mode, evidence, state::FORMAT};
use crate::{
    Result,
    pack::{Author, Facts, Kind},
};

pub(super) fn migrate(db: &mut Db) -> Result<()> {
    if State::format(db, false)? == FORMAT {
        return Ok(());
    }
    db.begin(Mode::Rebuild)?;
    // Another process may have been faster.
    let result = State::format(db, true).and_then(|format| if format == 1 { from_1(db) } else { Ok(()) });
    let ended = db.end(result.is_ok());
    result.and(ended)
}

fn from_1(db: &mut Db) -> Result<()> {
    let mut state = State::load(db, false)?;
    db.script(include_str!("schema-2.sql"))?;
    let mut entries = Vec::new();
    let mut dead = Vec::new();
    db.scan("SELECT body, dead FROM packs", |row| {
        let id = row.decode::<Facts>(0)?.id;
        match id.kind {
            Kind::Journal => entries.push((id.seq, id.author())),
            Kind::Data if row.int(1)? != 0 => dead.push(id.number),
            _ => {}
        }
        Ok(())
    })?;
    for row in db.rows("SELECT seq, generation FROM outbox", &[])? {
        entries.push((row.int(0)?, Author::from_int(row.int(1)?)));
    }
    entries.sort_unstable();
    state.lineage_from_format_1(db, &entries)?;
    for pack in dead {
        evidence::note_death(db, pack, state.head, 0)?;
        // Format 1 does not say whether it was compacted, so it waits for as safe a journal as if it was.
        evidence::note_successor(db, pack, 0, state.head)?;
    }
    buckets::add_checksums(db)?;
    state.digest_is_unproved = true;
    state.digest = audit::digest(db)?;
    state.save(db)
}

impl State {
    /// The catalog knows the authors of the entries that it wrote itself, but not of those that it caught up with.
    fn lineage_from_format_1(&self, db: &mut Db, written: &[(i64, Author)]) -> Result<()> {
        let unbroken =
            written.iter().rev().zip((0..=self.head).rev()).take_while(|((seq, _), expected)| seq == expected);
        let known = &written[written.len() - unbroken.count()..];
        let mut lineage = Lineage::of_format_1(known.first().map_or(self.author, |(_, author)| author.generation));
        known.iter().for_each(|&(seq, author)| lineage.continue_with(seq, author));
        lineage.save(db)
    }
}
