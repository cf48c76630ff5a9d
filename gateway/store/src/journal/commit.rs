//! Group commit: all work that is ready shares one transaction and one journal entry.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Journal, claim_check::ClaimCheck, entry, outbox, queue::Queued};
use crate::{Error, Result, catalog::Tx};

/// Once an entry is this long, further jobs wait for the next commit.
const ENTRY_BYTES: usize = 4 << 20;

/// The only task of a process that commits: it takes the ready jobs from the queue, commits them
/// together and answers each.
pub(crate) async fn write_commits(journal: Arc<Journal>) {
    let mut may_have_unsent = true;
    let mut claims = ClaimCheck::default();
    loop {
        let jobs = Arc::new(Mutex::new(journal.queue.next().await));
        let outcome = commit(&journal, &jobs, &mut claims, &mut may_have_unsent).await;
        if let Err(error) = &outcome {
            journal.fence.notice(error);
        }
        for job in std::mem::take(&mut *jobs.lock()) {
            job.work.finish(outcome.clone());
        }
    }
}

/// Runs `jobs` in one transaction, and sends the resulting entry to the backends. `may_have_unsent`
/// is true while the outbox may hold entries that this process failed to send.
async fn commit(
    journal: &Arc<Journal>,
    jobs: &Arc<Mutex<Vec<Queued>>>,
    claims: &mut ClaimCheck,
    may_have_unsent: &mut bool,
) -> Result<()> {
    // If sending fails after the catalog has committed, the change stays and reaches the journal
    // later, although its client got an error. That is allowed, but clients do not expect it, so
    // every failure that can be foreseen is checked before the transaction.
    let just_wrote = jobs.lock().first().is_some_and(|job| job.enters_pack);
    claims.before_commit(journal, just_wrote).await?;
    if *may_have_unsent {
        outbox::flush(journal, journal.catalog.state().await?.head).await?;
    }
    *may_have_unsent = true;
    let shared = journal.clone();
    let jobs = jobs.clone();
    let newest_seen = journal.presence.holds.seen();
    let head = journal
        .catalog
        .write(true, move |tx| {
            run_jobs(&shared, tx, &mut jobs.lock(), newest_seen)
        })
        .await?;
    journal.presence.holds.advance(head);
    outbox::flush(journal, head).await?;
    *may_have_unsent = false;
    claims.before_reply(journal).await
}

/// Runs as many jobs as fit in one entry, and returns the number of the catalog's newest entry.
/// `newest_seen` is the newest entry that this process has known the catalog to have.
fn run_jobs(
    journal: &Journal,
    tx: &mut Tx,
    jobs: &mut Vec<Queued>,
    newest_seen: i64,
) -> Result<i64> {
    if tx.state.head < newest_seen {
        return Err(Error::Superseded(
            "the catalog has gone back in time; start this process again".into(),
        ));
    }
    if tx.state.unsettled != 0 {
        return Err(Error::Busy(
            "the catalog is catching up with the journal".into(),
        ));
    }
    let mut done = 0;
    while done < jobs.len() && tx.changes.len() < ENTRY_BYTES {
        let before = tx.changes.len();
        match jobs[done].work.run(tx) {
            // A job that failed before recording a change fails alone. After a recorded change or a
            // database error, the job may be half done, so the whole transaction fails.
            Err(error) if tx.changes.len() > before || matches!(error, Error::Catalog(_)) => {
                return Err(error);
            }
            _ => done += 1,
        }
    }
    journal.queue.put_back(jobs.drain(done..));
    entry::append(tx, journal.presence.id)?;
    Ok(tx.state.head)
}
