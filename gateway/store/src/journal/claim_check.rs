//! Checks, around each commit, that no other catalog has claimed the backends.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    Journal,
    claim::{Claims, TERM},
    roster,
};
use crate::{Millis, Result, time::millis};

/// Remembers the last listing of the claims, so that commits in quick succession share one.
#[derive(Default)]
pub(super) struct ClaimCheck {
    last: Option<PassedCheck>,
}

/// The last listing that showed no higher claim.
#[derive(Clone, Copy)]
struct PassedCheck {
    /// When the listing began, by the monotonic clock and by the wall clock. Both are needed: the
    /// wall clock can be set back, and the monotonic clock stops while the host sleeps.
    began: (Instant, Millis),
    /// The id and quorum of this process's pool. `None` if the roster at the backends differed.
    published: Option<(i64, usize)>,
}

impl ClaimCheck {
    /// Fails if a listing at most `max_age` old shows a claim above this catalog's. With `publish`,
    /// it also makes sure that the roster in force describes this process's pool.
    async fn check(&mut self, journal: &Journal, max_age: Duration, publish: bool) -> Result<()> {
        let pool = journal.pool();
        let own_pool = Some((pool.id, pool.quorum));
        let began = (Instant::now(), journal.env.now());
        let is_fresh = |then: (Instant, Millis)| {
            began.0 - then.0 < max_age && (began.1 - then.1).abs() < millis(max_age)
        };
        if self
            .last
            .is_some_and(|last| is_fresh(last.began) && (!publish || last.published == own_pool))
        {
            return Ok(());
        }
        // The backends are listed before the catalog is read. A process that shares this catalog
        // records its claim in the catalog before it puts the claim at the backends, so in this
        // order its claim is never mistaken for another catalog's.
        let listing = Claims::of(&pool, pool.code.k()).await?;
        let claim = journal.catalog.state().await?.claim;
        listing.check_rank(claim)?;
        let is_published = roster::is_published(&pool, &listing);
        if publish && !is_published {
            // With too few backends up, the roster would describe a pool that no entry is written
            // to.
            pool.check_writable().await?;
            roster::publish(journal, &pool, &listing, claim.generation).await?;
        }
        self.last = Some(PassedCheck {
            began,
            published: own_pool.filter(|_| publish || is_published),
        });
        Ok(())
    }

    /// Fails if another catalog has taken over, or too few backends are up to store an entry.
    /// `just_wrote` says that the commit enters a pack,
    /// whose write has just shown that the backends are there.
    pub(super) async fn before_commit(
        &mut self,
        journal: &Journal,
        just_wrote: bool,
    ) -> Result<()> {
        journal.fence.may_write()?;
        let pool = journal.pool();
        // Listing a folder costs nothing and shows whether it is still mounted, so a pool of
        // folders is listed afresh.
        let max_age = if pool.is_local() && !just_wrote {
            Duration::ZERO
        } else {
            TERM / 2
        };
        self.check(journal, max_age, true).await?;
        pool.check_writable().await
    }

    /// Fails unless a listing less than [`TERM`] old shows that this catalog still has the
    /// backends.
    pub(super) async fn before_reply(&mut self, journal: &Journal) -> Result<()> {
        self.check(journal, TERM, false).await
    }
}
