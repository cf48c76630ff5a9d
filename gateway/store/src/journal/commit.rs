//! Group commit: all work that is ready shares one transaction and one journal entry.

use parking_lot::Mutex;

use std::sync::Arc;

use super::{Journal, claim_check::ClaimCheck, entry, outbox, queue::Queued};
use crate::{Error, Result, catalog::Tx};

/// An entry takes no further work once it is this long.
const ENTRY_BYTES: usize = 4 << 20;

/// The one task that commits.
pub(crate) async fn write_commits(journal: Arc<Journal>) {
    let mut behind = true;
    let mut claims = ClaimCheck::default();
    loop {
        let jobs = Arc::new(Mutex::new(journal.queue.next().await));
        let outcome = commit(&journal, &jobs, &mut claims, &mut behind).await;
        if let Err(error) = &outcome {
            journal.fence.notice(error);
        }
        std::mem::take(&mut *jobs.lock()).into_iter().for_each(|job| job.work.finish(outcome.clone()));
    }
}

/// `behind` says that the outbox may hold entries that this process failed to send.
async fn commit(
    journal: &Arc<Journal>,
    jobs: &Arc<Mutex<Vec<Queued>>>,
    claims: &mut ClaimCheck,
    behind: &mut bool,
) -> Result<()> {
    // Once the catalog has committed, a failure leaves the change in place, to reach the journal later. That is a fair
    // outcome of an error, but not one that clients expect, so whatever can be known beforehand is asked now.
    let just_wrote = jobs.lock().first().is_some_and(|job| job.enters_pack);
    claims.before_commit(journal, just_wrote).await?;
    if *behind {
        outbox::flush(journal, journal.catalog.state().await?.head).await?;
    }
    *behind = true;
    let shared = journal.clone();
    let jobs = jobs.clone();
    let seen = journal.presence.holds.seen();
    let head = journal.catalog.write(true, move |tx| run(&shared, tx, &mut jobs.lock(), seen)).await?;
    journal.presence.holds.advance(head);
    outbox::flush(journal, head).await?;
    *behind = false;
    claims.before_reply(journal).await
}

fn run(journal: &Journal, tx: &mut Tx, jobs: &mut Vec<Queued>, seen: i64) -> Result<i64> {
    if tx.state.head < seen {
        return Err(Error::Superseded("the catalog has gone back in time; start this process again".into()));
    }
    if tx.state.unsettled != 0 {
        return Err(Error::Busy("the catalog is catching up with the journal".into()));
    }
    let mut done = 0;
    while done < jobs.len() && tx.changes.len() < ENTRY_BYTES {
        let before = tx.changes.len();
        match jobs[done].work.run(tx) {
            // A refusal leaves no trace and fails one job. Anything else may have left half a change.
            Err(error) if tx.changes.len() > before || matches!(error, Error::Catalog(_)) => return Err(error),
            _ => done += 1,
        }
    }
    journal.queue.put_back(jobs.drain(done..));
    entry::append(tx, journal.presence.id)?;
    Ok(tx.state.head)
}
