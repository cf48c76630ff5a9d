//! Checks the catalog against itself, and against a replay of the journal.

use super::{Upkeep, lease::Lease};
use crate::{
    Error, Result,
    catalog::{Scratch, State, audit},
    journal::{History, Replay, Start},
};

/// The result of replaying the journal. A replay that shows the catalog to be damaged is an error
/// instead.
enum Replayed {
    /// The replay gave the same rows as the catalog has.
    Same,
    /// The replay did not reach the catalog's newest entry, so a recovery would not reach it
    /// either.
    Broken,
    /// Nothing can be concluded: a backend was down, or the journal changed meanwhile.
    Unknown,
}

/// Audits the catalog, and compares it with a replay of the journal. A catalog that was marked as
/// damaged is trusted again if it passes both checks.
pub(super) async fn run(upkeep: &Upkeep, lease: &mut Lease<'_>) -> Result<()> {
    let catalog = &upkeep.catalog;
    let check = async { replay(upkeep, catalog.audit_afresh().await?).await };
    match check.await {
        Ok(Replayed::Same) => {
            let mark_sound = catalog.set(|state| {
                state.damage = None;
                state.digest_is_unproved = false;
                state.journal_is_broken = false;
            });
            mark_sound.await?;
        }
        Ok(Replayed::Broken) => {
            let mark_broken = catalog.set(|state| {
                state.journal_is_broken = true;
                state.snapshot_due = true;
                state.digest_is_unproved = false;
            });
            mark_broken.await?;
            lease.report.problem(
                "the journal cannot be replayed to its end, so a recovery would fail; `strew \
                 repair` writes it anew",
            );
        }
        Ok(Replayed::Unknown) => lease
            .report
            .notes
            .push("the catalog could not be compared with the journal this time".into()),
        Err(Error::Damaged(damage)) => catalog.set_damage(Some(damage)).await?,
        Err(error) => {
            lease.report.tolerate::<()>(Err(error))?;
        }
    }
    if let Some(damage) = catalog.state().await?.damage {
        lease.report.problem(damage);
    }
    Ok(())
}

/// Runs the checks if they have not run since the migration from format 1. A row that was damaged
/// before the migration passes the audit, and must not get into a snapshot.
pub(super) async fn after_migration(upkeep: &Upkeep, lease: &mut Lease<'_>) -> Result<()> {
    let state = upkeep.catalog.state().await?;
    if state.digest_is_unproved && state.damage.is_none() {
        run(upkeep, lease).await
    } else {
        Ok(())
    }
}

/// Replays the journal up to the catalog's `state`, and fails if the two differ.
async fn replay(upkeep: &Upkeep, state: State) -> Result<Replayed> {
    // A failed sync is not an error here, since backends that refuse writes can still be read.
    let is_stored = state.flushed == state.head || upkeep.journal.sync().await.is_ok();
    let history = History::list(&upkeep.shares).await;
    let scratch = Scratch::new(&upkeep.env, upkeep.catalog.folder()).await?;
    let mut replay = Replay::begin(
        &upkeep.env,
        upkeep.pool(),
        &scratch.catalog,
        Start::Blank(Box::default()),
        &|_, _| {},
    )
    .await?;
    replay.until = state.head;
    replay.advance(&history, false).await?;
    let replayed = &replay.position.state;
    if replayed.link != state.link {
        let saw_all =
            is_stored && history.unheard().next().is_none() && replay.read_failure.is_none();
        let is_untrimmed = upkeep.catalog.state().await?.trimmed == state.trimmed;
        return Ok(if saw_all && is_untrimmed {
            Replayed::Broken
        } else {
            Replayed::Unknown
        });
    }
    match replayed.digest == state.digest {
        true => Ok(Replayed::Same),
        // If the catalog was recovered over a gap that has become readable since, the replay
        // rightly finds more than the catalog has.
        false if state.snapshot_due => Ok(Replayed::Unknown),
        false => Err(audit::damaged("it differs from the journal")),
    }
}
