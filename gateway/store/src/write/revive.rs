//! Lets an upload use chunks that are stored, and that nothing refers to.
//!
//! The first try of an upload that was cut off leaves such chunks. The second try's hold is too
//! young to keep gc from them, so without this step it would send them all again.

use std::collections::HashSet;

use crate::{
    Result,
    catalog::{Catalog, Db, chunks},
    name::Fingerprint,
    pack::Item,
};

/// Removes from `items` the chunks that lie in a pack with all its shares, and stamps them so that
/// gc leaves them for every hold taken so far. The chunks in `heals` stay.
pub(super) async fn drop_stored(
    catalog: &Catalog,
    items: &mut Vec<Item>,
    heals: &[Fingerprint],
) -> Result<()> {
    let names = items.iter().map(|item| item.fingerprint);
    let names: Vec<_> = names.filter(|name| !heals.contains(name)).collect();
    // Nearly all chunks are new, and a lookup does not wait for the catalog's writer.
    let candidates = catalog.lookup(move |db| stored(db, names)).await?;
    if candidates.is_empty() {
        return Ok(());
    }
    let revive = catalog.write(false, move |tx| {
        let stamp = tx.stamp();
        let revived = stored(tx.db, candidates)?;
        for name in &revived {
            chunks::restamp(tx.db, name, stamp)?;
        }
        Ok(HashSet::<_>::from_iter(revived))
    });
    let revived = revive.await?;
    items.retain(|item| !revived.contains(&item.fingerprint));
    Ok(())
}

fn stored(db: &mut Db, names: Vec<Fingerprint>) -> Result<Vec<Fingerprint>> {
    let locations = chunks::locate(db, &names)?;
    let if_whole = |(name, location): (_, Option<chunks::Location>)| {
        let location = location?;
        let is_whole = location.slot.len > 0 && location.pack?.missing.is_empty();
        is_whole.then_some(name)
    };
    Ok(names
        .into_iter()
        .zip(locations)
        .filter_map(if_whole)
        .collect())
}
