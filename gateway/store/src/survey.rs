//! Lists a backend and compares it with the catalog.

use std::sync::Arc;

use futures::TryStreamExt;

use crate::{
    Error, Result,
    backend::Backend,
    catalog::{
        Db,
        evidence::{self, OwnName},
        packs::{self, PackRow},
    },
    journal::{Journal, aside::CatalogPosition},
    name::{Kind, PackId},
};

/// The number of a pack whose share was listed, and whether the share has the right size.
type Listed = (i64, bool);

/// One backend's listing, split into the shares that the catalog expects there and the strays.
pub(crate) struct Survey {
    pub(crate) backend: Arc<Backend>,
    /// The listed shares that the catalog expects, sorted by pack number.
    listed: Vec<Listed>,
    /// The names and sizes of the other listed shares.
    strays: Vec<(PackId, u64)>,
    /// Bytes at the backend that Strew did not write. They are counted only if the backend has a
    /// quota.
    pub(crate) foreign: u64,
}

/// A share that the catalog has no pack for at this backend.
#[derive(Clone, Copy)]
pub(crate) struct Stray {
    pub(crate) id: PackId,
    pub(crate) size: u64,
    pub(crate) origin: Origin,
}

/// What the catalog knows of a stray.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// This catalog began to write the share, and has not entered its pack.
    Begun,
    /// This catalog has moved the share elsewhere.
    Vacated,
    /// The share belongs to a journal document of this catalog's own history.
    Followed,
    /// The share belongs to a journal document of another history, which was salvaged or released.
    Settled,
    /// The catalog knows nothing about the share, so the share is in quarantine.
    Unknown,
}

impl Survey {
    pub(crate) async fn of(journal: &Journal, backend: &Arc<Backend>) -> Result<Self> {
        let mut survey = Self {
            backend: backend.clone(),
            listed: Vec::new(),
            strays: Vec::new(),
            foreign: 0,
        };
        let own = Kind::SHARED.map(Kind::folder);
        let failed =
            |fault| Error::Unavailable(format!("`{}` cannot be listed: {fault}", backend.name()));
        for folder in if backend.options.quota.is_some() {
            &[""][..]
        } else {
            &own
        } {
            let mut pages = backend.list(folder);
            while let Some(page) = pages.try_next().await.map_err(failed)? {
                let mut shares = Vec::new();
                for object in page {
                    match object.id {
                        Some(id) if Kind::SHARED.contains(&id.kind) => {
                            shares.push((id, object.size))
                        }
                        Some(_) => {}
                        None => survey.foreign = survey.foreign.saturating_add(object.size),
                    }
                }
                let name = backend.name().to_owned();
                let ids: Vec<_> = shares.iter().map(|(id, _)| *id).collect();
                let lengths = journal
                    .query(move |db| share_lengths(db, &name, &ids))
                    .await?;
                for ((id, size), length) in shares.into_iter().zip(lengths) {
                    match length {
                        Some(length) => survey.listed.push((id.number, length == size)),
                        None => survey.strays.push((id, size)),
                    }
                }
            }
        }
        survey.listed.sort_unstable();
        Ok(survey)
    }

    /// Whether the pack's share has the right size, or `None` if the share was not listed.
    pub(crate) fn find(&self, pack: i64) -> Option<bool> {
        self.listed
            .binary_search_by_key(&pack, |(number, _)| *number)
            .ok()
            .map(|index| self.listed[index].1)
    }

    /// The shares that the catalog had no pack for when they were listed, and still has none for.
    pub(crate) async fn strays(&self, journal: &Journal) -> Result<Vec<Stray>> {
        let mut strays = Vec::new();
        for page in self.strays.chunks(1000).map(<[_]>::to_vec) {
            let name = self.backend.name().to_owned();
            strays.extend(journal.query(move |db| identify(db, &name, page)).await?);
        }
        Ok(strays)
    }
}

/// The length that each share should have, if the catalog knows it at this backend.
fn share_lengths(db: &mut Db, backend: &str, ids: &[PackId]) -> Result<Vec<Option<u64>>> {
    let records = packs::find(db, &ids.iter().map(|id| id.number).collect::<Vec<_>>())?;
    let length = |(id, record): (&PackId, Option<PackRow>)| {
        let pack = record?.pack;
        (pack.share_id(pack.layout.index_of(backend)?) == *id).then_some(pack.info.share_len.into())
    };
    Ok(ids.iter().zip(records).map(length).collect())
}

/// Finds the origin of each of `shares`, leaving out those that the catalog has entered since the
/// listing.
fn identify(db: &mut Db, backend: &str, shares: Vec<(PackId, u64)>) -> Result<Vec<Stray>> {
    let ids: Vec<_> = shares.iter().map(|(id, _)| *id).collect();
    // The noted names are read before the packs. A share that is entered between the two reads then
    // shows in both; in the other order it would show in neither, and look unknown.
    let names = evidence::own_names(db, &ids)?;
    let lengths = share_lengths(db, backend, &ids)?;
    let position = CatalogPosition::load(db)?;
    let origin = |id: PackId, name| match name {
        Some(OwnName::Begun) => Origin::Begun,
        Some(OwnName::Vacated) => Origin::Vacated,
        None if id.kind == Kind::Data => Origin::Unknown,
        None if position.follows(id) => Origin::Followed,
        None if position.is_foreign(id) => Origin::Unknown,
        None => Origin::Settled,
    };
    let mut strays = Vec::new();
    for (((id, size), name), length) in shares.into_iter().zip(names).zip(lengths) {
        if length.is_none() {
            strays.push(Stray {
                id,
                size,
                origin: origin(id, name),
            });
        }
    }
    Ok(strays)
}
