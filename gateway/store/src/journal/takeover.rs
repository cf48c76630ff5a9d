//! How a process comes to write: it claims the backends, catches up with the journal, and keeps its claim fresh.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    Attendance, History, Replay, Start,
    aside::{Foreign, Position, Review},
    claim::{Listing, Standing, TERM},
    roster::{self, quoted},
};
use crate::{
    Error, Result,
    catalog::State,
    engine::Engine,
    keys::{prefix, sha256},
    pack::{Kind, PackId},
    presence,
};

/// What a process opens the store for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// To serve. It takes the backends over from any gateway that has another catalog.
    Gateway,
    /// To run a command beside the gateway, which it must never stop.
    Command,
}

/// Stands in a claim for where its catalog lives. It is never 0, which claims of format 1 have.
fn home(engine: &Engine) -> u32 {
    let place = engine.catalog.folder().map(|folder| engine.env.place(folder)).unwrap_or_default();
    u32::from_be_bytes(prefix(&sha256(&place))).max(1)
}

fn claim_above(generation: u32, home: u32, number: i64) -> PackId {
    PackId { kind: Kind::Claim, seq: 0, generation: generation.saturating_add(1), part: home, number }
}

/// Claims the backends for a catalog that is being built. Returns the claim, unless the backends refuse it: those
/// that can only be read still give their data back.
pub(crate) async fn take_over(engine: &Engine, above: u32) -> Result<Result<PackId>> {
    let listing = Listing::of(engine, 1).await?;
    let claim = claim_above(listing.newest(Kind::Claim).generation.max(above), home(engine), engine.env.random_id());
    if let Err(error) = listing.spread(engine, claim).await {
        return Ok(Err(error));
    }
    sleep(TERM).await;
    Listing::of(engine, 1).await?.check_rank(claim)?;
    Ok(Ok(claim))
}

/// Claims the backends and catches up with the journal, unless that is done. `alone` skips the wait for another
/// catalog to notice, where there can be none.
pub(crate) async fn establish(engine: &Engine, alone: bool) -> Result<()> {
    let _one_at_a_time = engine.fence.establishing.lock().await;
    if engine.fence.may_write().is_ok() && engine.catalog.state().await?.unsettled == 0 {
        return Ok(());
    }
    engine.fence.set(match Box::pin(claim_and_catch_up(engine, alone)).await {
        Ok(standing) => standing,
        Err(error @ (Error::Superseded(_) | Error::Setup(_) | Error::Damaged(_))) => Standing::Ended(error),
        Err(error) => Standing::Waiting(error),
    });
    engine.fence.may_write()
}

async fn claim_and_catch_up(engine: &Engine, alone: bool) -> Result<Standing> {
    let pool = engine.pool();
    let needed = pool.code.k();
    let listing = Listing::of(engine, needed).await?;
    let found = listing.newest(Kind::Claim);
    if engine.role == Role::Command {
        check_not_a_copy(engine, found).await?;
    }
    // A catalog that cannot be used must not stop the gateway that can.
    let (history, position) = look(engine).await?;
    let newest = history.ids().map(|id| id.generation).max().unwrap_or(0).max(position.state.author);

    let home = home(engine);
    let number = engine.env.random_id();
    let claim = engine.catalog.write(true, move |tx| {
        let claim = claim_above(found.generation.max(tx.state.claim.generation).max(newest), home, number);
        if found > tx.state.claim {
            tx.state.unsettled = claim.generation;
        }
        tx.state.claim = claim;
        Ok(claim)
    });
    let claim = claim.await?;
    let placed = listing.spread(engine, claim).await;
    if !alone {
        sleep(TERM).await;
    }
    let listing = Listing::of(engine, needed).await?;
    check_standing(engine, &listing).await?;
    let heard = catch_up(engine).await?;
    if let Err(error) = placed.and(heard) {
        return Ok(Standing::Readable(error));
    }
    let settle = engine.catalog.write(false, move |tx| {
        if tx.state.unsettled <= claim.generation {
            tx.state.unsettled = 0;
        }
        Ok(tx.state.head)
    });
    engine.holds.advance(settle.await?);
    Ok(Standing::Serving)
}

/// Fails if a gateway with another catalog may be serving the backends, whose highest claim is `found`.
async fn check_not_a_copy(engine: &Engine, found: PackId) -> Result<()> {
    let own = engine.catalog.state().await?.claim;
    // All PostgreSQL catalogs have one home, so there only a claim that the catalog does not know shows a copy.
    if found.part == home(engine) && (engine.catalog.folder().is_some() || found <= own) {
        return Ok(());
    }
    // The catalog knows the claim, which was made in another place. So it was moved or copied, or a container sees it
    // under another name. Format 1 does not say where a claim was made.
    if found <= own && (found.part == 0 || !presence::has_stranded_processes(engine).await?) {
        return Ok(());
    }
    let message = "this catalog is a copy, or an old one: the backends were last claimed from another folder or host, \
                   and going on would stop the gateway there. Run the command there. If that gateway is gone for \
                   good, run `strew serve` or `strew recover` here first";
    Err(Error::Setup(message.into()))
}

/// Lists the journal, and fails if another catalog wrote entries in place of ones that this one has.
async fn look(engine: &Engine) -> Result<(History, Position)> {
    let needed = engine.pool().code.k();
    let history = History::list(engine).await;
    history.check_heard(needed)?;
    let position = engine.catalog.read(Position::load).await?;
    if Foreign::find(&history, &position, needed).overrules(&position) {
        let message = "this catalog has parted from the journal at the backends, which another gateway has continued. \
                       Make sure that one is stopped, and run `strew recover` and then `strew salvage`";
        return Err(Error::Setup(message.into()));
    }
    Ok((history, position))
}

/// Applies whatever the journal has beyond this catalog. The inner error says that too few backends were heard for
/// writing, so that this has to be done again when more are back.
async fn catch_up(engine: &Engine) -> Result<Result<()>> {
    let (mut history, position) = look(engine).await?;
    let pool = engine.pool();
    let state = &position.state;
    let may_be_behind = state.unsettled != 0;
    let attendance = match may_be_behind {
        true => Attendance::by_roster(engine, &history).await,
        false => Attendance::as_configured(&pool, &history),
    };
    // That many either include a share of every acknowledged entry, or are all that a write can ask for.
    let heard = history.check_heard(pool.quorum.min(pool.code.n() + 1 - pool.quorum));
    if !history.ids().any(|id| id.seq > state.head && id.author() >= state.newest_author()) {
        let review = Review::of(&history, &position, &attendance, may_be_behind);
        return engine.catalog.write(false, |tx| review.apply(tx)).await.map(|()| heard);
    }

    tracing::warn!(entry = state.head, "the catalog is older than the journal, and is catching up");
    let mut replay = Replay::begin(engine, &engine.catalog, Start::Catalog, &|_, _| {}).await?;
    let foreign = replay.follow(&mut history, attendance.needed()).await?;
    if let Some(last) = foreign.newer(&replay.position) {
        attendance.check_configured()?;
        return Err(match replay.gap(last, &attendance.absent) {
            // Unlike a recovery, this can wait for the backends that are down.
            Error::Damaged(message) if history.unheard().next().is_some() => Error::Unavailable(message),
            error => error,
        });
    }
    if foreign.last_stubs(&replay.position).any(|(_, lacking)| attendance.could_complete(lacking)) {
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
    engine.catalog.adopt(&finish.await?);
    Ok(heard)
}

/// Fails if `listing` shows a higher claim. Otherwise it settles a dispute about the time, if the providers can.
async fn check_standing(engine: &Engine, listing: &Listing) -> Result<State> {
    // The listing comes first: a process that shares this catalog enters its claim there before it puts it.
    let state = engine.catalog.state().await?;
    listing.check_rank(state.claim)?;
    if let Some(passed) = listing.providers_time().filter(|_| state.clock.read(&engine.env).lead() != 0) {
        let env = engine.env.clone();
        engine.catalog.set(move |state| state.clock.confirm(&env, passed)).await?;
    }
    Ok(state)
}

/// Finishes opening a store that started with backends down, and notices a takeover while no one writes.
pub(crate) async fn keep_watch(engine: Arc<Engine>) {
    let mut listed = Instant::now();
    let mut were_up = engine.pool().up().len();
    loop {
        sleep(Duration::from_millis(500)).await;
        let pool = engine.pool();
        let up = pool.up().len();
        let has_more = up > std::mem::replace(&mut were_up, up);
        let due = listed.elapsed() >= Duration::from_secs(if pool.is_local() { 1 } else { 20 });
        let result = match engine.fence.standing() {
            Standing::Ended(_) => return,
            _ if up < pool.code.k() => continue,
            Standing::Serving if !due => continue,
            Standing::Serving => renew(&engine).await,
            Standing::Readable(_) if !due && !has_more => continue,
            _ => establish(&engine, false).await,
        };
        listed = Instant::now();
        if let Err(error) = result {
            engine.fence.notice(&error);
            tracing::debug!(%error, "the claim on the backends could not be checked");
            sleep(Duration::from_secs(2)).await;
        }
    }
}

async fn renew(engine: &Engine) -> Result<()> {
    let pool = engine.pool();
    let listing = Listing::of(engine, pool.code.k()).await?;
    let state = check_standing(engine, &listing).await?;
    if state.unsettled != 0 {
        return establish(engine, false).await;
    }
    let _ = roster::top_up(engine, &pool, &listing).await;
    listing.spread(engine, state.claim).await
}
