//! Shortens the journal: writes a snapshot, and declares dead what that replaces.

use futures::TryStreamExt;

use super::Lease;
use crate::{
    Result,
    catalog::packs,
    disposal,
    engine::Engine,
    journal::snapshot::{self, Writer},
};

/// Rows in one transaction, which writes wait behind.
const ROWS: usize = 500;

/// A snapshot that fails is reported, and its parts are deleted.
pub(super) async fn write_snapshot(engine: &Engine, lease: &mut Lease<'_>) -> Result<()> {
    let mut writer = Writer::begin(engine).await?;
    let write = async {
        while let Some(bytes) = lease.report.tolerate(writer.write_part().await)?.flatten() {
            lease.step(bytes).await?;
        }
        Ok(())
    };
    let written = write.await;
    disposal::discard(engine, writer).await;
    written
}

pub(super) async fn bury_replaced(engine: &Engine) -> Result<()> {
    let trimmed = engine.catalog.state().await?.trimmed;
    let number_if_replaced = move |record: packs::Record| {
        std::future::ready(Ok(snapshot::replaces(trimmed, record.pack.facts.id).then(|| record.pack.number())))
    };
    let replaced: Vec<_> = packs::stream(&engine.catalog, 0).try_filter_map(number_if_replaced).try_collect().await?;
    for numbers in replaced.chunks(ROWS).map(<[_]>::to_vec) {
        engine
            .catalog
            .write(false, move |tx| numbers.iter().try_for_each(|number| packs::bury(tx.db, *number)))
            .await?;
    }
    Ok(())
}
