//! Lists a backend and compares it with the catalog.

use std::sync::Arc;

use futures::TryStreamExt;

use crate::{
    Error, Result,
    backend::Backend,
    catalog::{Db, packs},
    engine::Engine,
    pack::{Kind, PackId},
};

/// A pack whose share is there, and whether that has the right size.
type Listed = (i64, bool);

#[derive(Default)]
pub(super) struct Survey {
    /// In order.
    listed: Vec<Listed>,
    pub(super) strays: Vec<Stray>,
    /// Bytes that Strew did not write. They are looked for only where there is a quota.
    pub(super) foreign: u64,
}

/// A share that the catalog does not know at this backend.
#[derive(Clone, Copy)]
pub(super) struct Stray {
    pub(super) id: PackId,
    pub(super) size: u64,
}

impl Survey {
    pub(super) async fn of(engine: &Engine, backend: &Arc<Backend>) -> Result<Self> {
        let mut survey = Self::default();
        let own = [Kind::Data, Kind::Journal, Kind::Snapshot].map(Kind::folder);
        let failed = |fault| Error::Unavailable(format!("`{}` cannot be listed: {fault}", backend.name()));
        for folder in if backend.options.quota.is_some() { &[""][..] } else { &own } {
            let mut pages = backend.list(folder);
            while let Some(page) = pages.try_next().await.map_err(failed)? {
                let mut shares = Vec::new();
                for object in page {
                    match PackId::from_path(&engine.keys, &object.location) {
                        Some(id) if id.kind != Kind::Claim => shares.push(Stray { id, size: object.size }),
                        Some(_) => {}
                        None => survey.foreign = survey.foreign.saturating_add(object.size),
                    }
                }
                let name = backend.name().to_owned();
                let (listed, strays) = engine.read(move |db| sort_out(db, &name, shares)).await?;
                survey.listed.extend(listed);
                survey.strays.extend(strays);
            }
        }
        survey.listed.sort_unstable();
        Ok(survey)
    }

    /// Whether the pack's share has the right size, if it was listed.
    pub(super) fn find(&self, pack: i64) -> Option<bool> {
        self.listed.binary_search_by_key(&pack, |(number, _)| *number).ok().map(|index| self.listed[index].1)
    }
}

/// Splits shares at a backend into those that the catalog knows there, and the rest.
pub(super) fn sort_out(db: &mut Db, backend: &str, shares: Vec<Stray>) -> Result<(Vec<Listed>, Vec<Stray>)> {
    let records = packs::find(db, &shares.iter().map(|share| share.id.number).collect::<Vec<_>>())?;
    let (mut known, mut strays) = (Vec::new(), Vec::new());
    for (share, record) in shares.into_iter().zip(records) {
        let pack = record.map(|record| record.pack);
        match pack.filter(|pack| pack.layout.index_of(backend).is_some_and(|index| pack.share_id(index) == share.id)) {
            Some(pack) => known.push((pack.number(), u64::from(pack.facts.share_len) == share.size)),
            None => strays.push(share),
        }
    }
    Ok((known, strays))
}
