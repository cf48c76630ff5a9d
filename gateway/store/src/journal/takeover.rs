//! How a process comes to write: it claims the backends, catches up with the journal, and keeps its claim fresh.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use futures::future::join_all;

use super::{
    Attendance, History, Journal, Replay, Role, Start,
    aside::{CatalogPosition, Foreign, Review},
    claim::{Claims, TERM},
    fence::FenceState,
    roster,
};
use crate::{
    Error, Result,
    catalog::State,
    error::quoted,
    keys::{prefix, sha256},
    name::{Kind, PackId},
    pool::Pool,
};

/// The `seq` of a claim, which outweighs its generation. Claims of format 1 have 0, so a release of that format can
/// never take the backends back.
const CLAIM_RANK: i64 = 1;
/// How long the upgrade of a marker may hold up the opening of a store. It is tried again with each renewal.
const UPGRADE_PATIENCE: Duration = Duration::from_secs(5);

/// Stands in a claim for where its catalog lives. It is never 0, which claims of format 1 have.
fn home(journal: &Journal) -> u32 {
    let place = journal.catalog.folder().map(|folder| journal.env.place(folder)).unwrap_or_default();
    u32::from_be_bytes(prefix(&sha256(&place))).max(1)
}

fn claim_above(generation: u32, home: u32, number: i64) -> PackId {
    PackId { kind: Kind::Claim, seq: CLAIM_RANK, generation: generation.saturating_add(1), part: home, number }
}

/// Claims the backends for a catalog that is being built. Returns the claim, unless the backends refuse it: those
/// that can only be read still give their data back.
pub(crate) async fn take_over(journal: &Journal, above: u32) -> Result<Result<PackId>> {
    let listing = Claims::of(&journal.pool(), 1).await?;
    let claim = claim_above(listing.newest(Kind::Claim).generation.max(above), home(journal), journal.env.random_id());
    if let Err(error) = listing.spread(&journal.pool(), claim).await {
        return Ok(Err(error));
    }
    sleep(TERM).await;
    Claims::of(&journal.pool(), 1).await?.check_rank(claim)?;
    upgrade_markers(&journal.pool()).await;
    Ok(Ok(claim))
}

/// Claims the backends and catches up with the journal, unless that is done. `alone` skips the wait for another
/// catalog to notice, where there can be none.
pub(crate) async fn establish(journal: &Journal, alone: bool) -> Result<()> {
    let _one_at_a_time = journal.fence.establishing.lock().await;
    if journal.fence.may_write().is_ok() && journal.catalog.state().await?.unsettled == 0 {
        return Ok(());
    }
    journal.fence.set(match Box::pin(claim_and_catch_up(journal, alone)).await {
        Ok(standing) => standing,
        Err(error @ (Error::Superseded(_) | Error::Setup(_) | Error::Damaged(_))) => FenceState::Ended(error),
        Err(error) => FenceState::Waiting(error),
    });
    journal.fence.may_write()
}

async fn claim_and_catch_up(journal: &Journal, alone: bool) -> Result<FenceState> {
    let pool = journal.pool();
    let needed = pool.code.k();
    let listing = Claims::of(&journal.pool(), needed).await?;
    let found = listing.newest(Kind::Claim);
    if journal.role == Role::Command {
        check_not_a_copy(journal, found).await?;
    }
    // A catalog that cannot be used must not stop the gateway that can.
    let (history, position) = look(journal).await?;
    let newest = history.ids().map(|id| id.generation).max().unwrap_or(0).max(position.state.author);

    let home = home(journal);
    let number = journal.env.random_id();
    let claim = journal.catalog.write(true, move |tx| {
        let claim = claim_above(found.generation.max(tx.state.claim.generation).max(newest), home, number);
        if found > tx.state.claim {
            tx.state.unsettled = claim.generation;
        }
        tx.state.claim = claim;
        Ok(claim)
    });
    let claim = claim.await?;
    let placed = listing.spread(&journal.pool(), claim).await;
    if !alone {
        sleep(TERM).await;
    }
    let listing = Claims::of(&journal.pool(), needed).await?;
    check_claim_and_clock(journal, &listing).await?;
    let heard = catch_up(journal).await?;
    if let Err(error) = placed.and(heard) {
        return Ok(FenceState::Readable(error));
    }
    let settle = journal.catalog.write(false, move |tx| {
        if tx.state.unsettled <= claim.generation {
            tx.state.unsettled = 0;
        }
        Ok(tx.state.head)
    });
    journal.presence.holds.advance(settle.await?);
    upgrade_markers(&pool).await;
    Ok(FenceState::Serving)
}

/// Keeps releases of format 1 from writing or deleting at the backends that are up.
async fn upgrade_markers(pool: &Pool) {
    join_all(pool.up().iter().map(|backend| timeout(UPGRADE_PATIENCE, backend.upgrade_marker()))).await;
}

/// Fails if a gateway with another catalog may be serving the backends, whose highest claim is `found`.
async fn check_not_a_copy(journal: &Journal, found: PackId) -> Result<()> {
    let own = journal.catalog.state().await?.claim;
    // All PostgreSQL catalogs have one home, so there only a claim that the catalog does not know shows a copy.
    if found.part == home(journal) && (journal.catalog.folder().is_some() || found <= own) {
        return Ok(());
    }
    // The catalog knows the claim, which was made in another place. So it was moved or copied, or a container sees it
    // under another name. Format 1 does not say where a claim was made.
    if found <= own && (found.part == 0 || !journal.presence.has_stranded_processes().await?) {
        return Ok(());
    }
    let message = "this catalog is a copy, or an old one: the backends were last claimed from another folder or host, \
                   and going on would stop the gateway there. Run the command there. If that gateway is gone for \
                   good, run `strew serve` or `strew recover` here first";
    Err(Error::Setup(message.into()))
}

/// Lists the journal, and fails if another catalog wrote entries in place of ones that this one has.
async fn look(journal: &Journal) -> Result<(History, CatalogPosition)> {
    let needed = journal.pool().code.k();
    let history = History::list(&journal.shares).await;
    history.check_heard(needed)?;
    let position = journal.catalog.read(CatalogPosition::load).await?;
    if Foreign::find(&history, &position, needed).overrules(&position) {
        let message = "this catalog has parted from the journal at the backends, which another gateway has continued. \
                       Make sure that one is stopped, and run `strew recover` and then `strew salvage`";
        return Err(Error::Setup(message.into()));
    }
    Ok((history, position))
}

/// Applies whatever the journal has beyond this catalog. The inner error says that too few backends were heard for
/// writing, so that this has to be done again when more are back.
async fn catch_up(journal: &Journal) -> Result<Result<()>> {
    let (mut history, position) = look(journal).await?;
    let pool = journal.pool();
    let state = &position.state;
    let may_be_behind = state.unsettled != 0;
    let attendance = match may_be_behind {
        true => Attendance::by_roster(journal, &history).await,
        false => Attendance::as_configured(&pool, &history),
    };
    // That many either include a share of every acknowledged entry, or are all that a write can ask for.
    let heard = history.check_heard(pool.quorum.min(pool.code.n() + 1 - pool.quorum));
    if !history.ids().any(|id| id.seq > state.head && id.author() >= state.newest_author()) {
        let review = Review::of(&history, &position, &attendance, may_be_behind);
        return journal.catalog.write(false, |tx| review.apply(tx)).await.map(|()| heard);
    }

    tracing::warn!(entry = state.head, "the catalog is older than the journal, and is catching up");
    let mut replay = Replay::begin(&journal.env, journal.pool(), &journal.catalog, Start::Catalog, &|_, _| {}).await?;
    let foreign = replay.follow(&mut history, attendance.needed()).await?;
    if let Some(last) = foreign.newer(&replay.position) {
        attendance.check_configured()?;
        return Err(match replay.gap(last, &attendance.absent) {
            // Unlike a recovery, this can wait for the backends that are down.
            Error::Damaged(message) if history.unheard().next().is_some() => Error::Unavailable(message),
            error => error,
        });
    }
    if foreign.last_partial_entries(&replay.position).any(|(_, lacking)| attendance.could_complete(lacking)) {
        return Err(Error::Unavailable(format!(
            "the catalog is older than the journal, whose last entry cannot be read without {}. \
             `strew recover` goes on without it",
            quoted(&attendance.absent)
        )));
    }
    let review = Review::of(&history, &replay.position, &attendance, may_be_behind);
    let has_followed = replay.position.state.head > state.head;
    let finish = replay.finish(move |tx| {
        // The journal does not say which shares were found missing.
        if has_followed {
            pool.backends
                .iter()
                .for_each(|backend| tx.state.backend(backend.name()).unverified = Some(tx.env.random_id()));
        }
        review.apply(tx)
    });
    journal.catalog.adopt(&finish.await?);
    Ok(heard)
}

/// Fails if `listing` shows a higher claim. Otherwise it settles a dispute about the time, if the providers can.
async fn check_claim_and_clock(journal: &Journal, listing: &Claims) -> Result<State> {
    // The listing comes first: a process that shares this catalog enters its claim there before it puts it.
    let state = journal.catalog.state().await?;
    listing.check_rank(state.claim)?;
    if let Some(passed) = listing.providers_time().filter(|_| state.clock.read(&journal.env).lead() != 0) {
        let env = journal.env.clone();
        journal.catalog.set(move |state| state.clock.confirm(&env, passed)).await?;
    }
    Ok(state)
}

/// Finishes opening a store that started with backends down, and notices a takeover while no one writes.
pub(crate) async fn keep_claim_fresh(journal: Arc<Journal>) {
    let mut listed = Instant::now();
    let mut were_up = journal.pool().up().len();
    loop {
        sleep(Duration::from_millis(500)).await;
        let pool = journal.pool();
        let up = pool.up().len();
        let has_more = up > std::mem::replace(&mut were_up, up);
        let due = listed.elapsed() >= Duration::from_secs(if pool.is_local() { 1 } else { 20 });
        let result = match journal.fence.state() {
            FenceState::Ended(_) => return,
            _ if up < pool.code.k() => continue,
            FenceState::Serving if !due => continue,
            FenceState::Serving => renew(&journal).await,
            FenceState::Readable(_) if !due && !has_more => continue,
            _ => establish(&journal, false).await,
        };
        listed = Instant::now();
        if let Err(error) = result {
            journal.fence.notice(&error);
            tracing::debug!(%error, "the claim on the backends could not be checked");
            sleep(Duration::from_secs(2)).await;
        }
    }
}

async fn renew(journal: &Journal) -> Result<()> {
    let pool = journal.pool();
    let listing = Claims::of(&journal.pool(), pool.code.k()).await?;
    let state = check_claim_and_clock(journal, &listing).await?;
    if state.unsettled != 0 {
        return establish(journal, false).await;
    }
    upgrade_markers(&pool).await;
    let _ = roster::top_up(journal, &pool, &listing).await;
    listing.spread(&journal.pool(), state.claim).await
}
