//! Checks, around each commit, that no other catalog has claimed the backends.

use tokio::time::Instant;

use std::time::Duration;

use super::{
    Journal,
    claim::{Claims, TERM},
    roster,
};
use crate::{Millis, Result, time::millis};

/// Remembers the last listing of the claims, so that commits in quick succession share one.
#[derive(Default)]
pub(super) struct ClaimCheck {
    last: Option<Passed>,
}

/// The last listing that showed no higher claim.
#[derive(Clone, Copy)]
struct Passed {
    /// When it began, by both clocks: one can be set back, and the other stops while the host sleeps.
    began: (Instant, Millis),
    /// The id and quorum of the pool whose roster was then in force, if it was this process's.
    published: Option<(i64, usize)>,
}

impl ClaimCheck {
    /// Fails if a listing at most `age` old shows another catalog's claim above this one's. With `publish`, it also
    /// sees to it that the roster in force is this process's.
    async fn check(&mut self, journal: &Journal, age: Duration, publish: bool) -> Result<()> {
        let pool = journal.pool();
        let own = Some((pool.id, pool.quorum));
        let began = (Instant::now(), journal.env.now());
        let is_fresh = |then: (Instant, Millis)| began.0 - then.0 < age && (began.1 - then.1).abs() < millis(age);
        if self.last.is_some_and(|last| is_fresh(last.began) && (!publish || last.published == own)) {
            return Ok(());
        }
        // The listing comes first: a process that shares this catalog enters its claim there before it puts it.
        let listing = Claims::of(&pool, pool.code.k()).await?;
        let claim = journal.catalog.state().await?.claim;
        listing.check_rank(claim)?;
        let is_published = roster::is_published(&pool, &listing);
        if publish && !is_published {
            // Were too few backends up, the roster would be of a pool that no entry is written to.
            pool.check_writable().await?;
            roster::publish(journal, &pool, &listing, claim.generation).await?;
        }
        self.last = Some(Passed { began, published: own.filter(|_| publish || is_published) });
        Ok(())
    }

    pub(super) async fn before_commit(&mut self, journal: &Journal, just_wrote: bool) -> Result<()> {
        journal.fence.may_write()?;
        let pool = journal.pool();
        // Listing a folder costs nothing, and shows whether it is still mounted.
        self.check(journal, if pool.is_local() && !just_wrote { Duration::ZERO } else { TERM / 2 }, true).await?;
        pool.check_writable().await
    }

    pub(super) async fn before_reply(&mut self, journal: &Journal) -> Result<()> {
        self.check(journal, TERM, false).await
    }
}
