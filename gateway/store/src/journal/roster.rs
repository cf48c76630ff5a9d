//! Tells a recovery which backends and code were last in force, whatever its configuration says.
//!
//! Before a gateway writes an entry, it puts a roster at every backend that answers, retired ones too. A roster is not
//! coded, so that one backend is enough to read it. It holds names and numbers, and no address or credential.

use std::sync::Arc;

use futures::future::join_all;
use serde::{Deserialize, Serialize};

use super::{History, Journal, claim::Claims};
use crate::{
    Error, Result,
    backend::{Backend, Fault},
    error::quoted,
    keys::{Cipher, prefix, sha256},
    name::{Kind, PackId},
    pool::{Pool, ask},
    record::to_postcard,
};

const MAGIC: &[u8] = b"STRR\x01";
/// Above 64 names of 64 bytes.
const MOST_BYTES: usize = 8 << 10;
const PADDING: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Roster {
    /// The backends that get shares, by name.
    active: Vec<String>,
    needed: usize,
    quorum: usize,
}

impl Roster {
    fn of(pool: &Pool) -> Self {
        let active = pool.active.iter().map(|backend| backend.name().to_owned()).collect();
        Self { active, needed: pool.code.k(), quorum: pool.quorum }
    }

    /// Stands in its name, so that a listing shows whether it is the one in force.
    fn hash(&self) -> u32 {
        u32::from_be_bytes(prefix(&sha256(&to_postcard(self))))
    }

    /// The same roster and id always give the same bytes, so the one nonce is never used for two messages.
    fn seal(&self, journal: &Journal, id: PackId) -> Vec<u8> {
        let mut body = to_postcard(self);
        body.resize(body.len().next_multiple_of(PADDING), 0);
        let tag = cipher(journal, id).seal(0, MAGIC, &mut body);
        [MAGIC, &body, &tag].concat()
    }

    async fn read(journal: &Journal, backend: &Arc<Backend>, id: PackId) -> Option<Self> {
        let mut sealed = backend.get(id, 0..MOST_BYTES).await.ok()?.strip_prefix(MAGIC)?.to_vec();
        postcard::from_bytes(cipher(journal, id).open(0, MAGIC, &mut sealed)?).ok()
    }
}

fn cipher(journal: &Journal, id: PackId) -> Cipher {
    Cipher::new(&journal.keys.derive("roster", &id.to_bytes()))
}

/// Whether the newest roster describes `pool`, and a quorum of backends has it.
pub(super) fn is_published(pool: &Pool, listing: &Claims) -> bool {
    let newest = listing.newest(Kind::Roster);
    newest.part == Roster::of(pool).hash() && listing.holders(newest).count() >= pool.quorum.min(listing.answers.len())
}

/// Puts `pool`'s roster where it is not, and removes older ones there.
pub(super) async fn publish(journal: &Journal, pool: &Pool, listing: &Claims, generation: u32) -> Result<()> {
    let roster = Roster::of(pool);
    let mut id = listing.newest(Kind::Roster);
    if id.part != roster.hash() {
        // The journal has to be whole on the new backends before the old ones can go.
        if id != PackId::default() {
            journal.catalog.set(|state| state.snapshot_due = true).await?;
        }
        let seq = id.seq.max(generation.into()) + 1;
        id = PackId { kind: Kind::Roster, seq, generation, part: roster.hash(), number: journal.env.random_id() };
    }
    let sealed = bytes::Bytes::from(roster.seal(journal, id));
    let backends = listing.backends();
    let put = |index: usize, _| listing.replace(index, id, sealed.clone());
    let publish = || ask(&backends, pool.quorum.min(backends.len()), "announcing the backends", 0, put);
    pool.with_ballast(sealed.len(), journal.space.need(), publish).await.map(drop)
}

/// Gives the roster in force to backends that lack it, if it is `pool`'s.
pub(super) async fn top_up(journal: &Journal, pool: &Pool, listing: &Claims) -> Result<(), Fault> {
    let roster = Roster::of(pool);
    let id = listing.newest(Kind::Roster);
    if id.part != roster.hash() {
        return Ok(());
    }
    let puts = (0..listing.answers.len()).map(|index| listing.replace(index, id, roster.seal(journal, id).into()));
    join_all(puts).await.into_iter().collect()
}

/// Which of the backends in force have said what they hold of the journal.
pub(crate) struct Attendance {
    roster: Roster,
    /// Those that are in force or configured, and were not heard. A retired one can still hold old entries.
    pub(crate) absent: Vec<String>,
    /// How many of them are in force.
    absent_in_force: usize,
    /// Those among them that the configuration lacks.
    unconfigured: Vec<String>,
    /// The configuration's k, if it is not the one in force.
    other_needed: Option<usize>,
}

impl Attendance {
    /// By the newest roster at the backends. A store of format 1 has none, and is taken to be as configured.
    pub(crate) async fn by_roster(journal: &Journal, history: &History) -> Self {
        let mut roster = None;
        if let Ok(listing) = Claims::of(&journal.pool(), 1).await {
            let id = listing.newest(Kind::Roster);
            for backend in listing.holders(id) {
                roster = Roster::read(journal, backend, id).await;
                if roster.is_some() {
                    break;
                }
            }
        }
        let pool = journal.pool();
        Self::new(roster.unwrap_or_else(|| Roster::of(&pool)), &pool, history)
    }

    pub(crate) fn as_configured(pool: &Pool, history: &History) -> Self {
        Self::new(Roster::of(pool), pool, history)
    }

    fn new(roster: Roster, pool: &Pool, history: &History) -> Self {
        let mut absent: Vec<_> = roster.active.iter().filter(|name| !history.has_heard(name)).cloned().collect();
        let absent_in_force = absent.len();
        absent.extend(history.unheard().map(|(name, _)| name.to_owned()).filter(|name| !roster.active.contains(name)));
        let unconfigured = absent.iter().filter(|name| pool.backend(name).is_none()).cloned().collect();
        let other_needed = Some(pool.code.k()).filter(|needed| *needed != roster.needed);
        Self { roster, absent, absent_in_force, unconfigured, other_needed }
    }

    /// k.
    pub(crate) fn needed(&self) -> usize {
        self.roster.needed
    }

    /// Whether an acknowledged entry could lie at the absent backends alone.
    pub(crate) fn may_hide_an_entry(&self) -> bool {
        self.absent_in_force >= self.roster.quorum
    }

    /// Whether the absent backends could hold the shares that an entry lacks.
    pub(crate) fn could_complete(&self, lacking: usize) -> bool {
        self.absent.len() >= lacking
    }

    /// How the configuration differs from what is in force, if it does in a way that matters.
    pub(crate) fn staleness(&self) -> Option<String> {
        let mut faults = Vec::new();
        if !self.unconfigured.is_empty() {
            faults.push(format!("it lacks {}", quoted(&self.unconfigured)));
        }
        faults.extend(self.other_needed.map(|needed| format!("it has `coding.needed = {needed}`")));
        let Roster { active, needed, .. } = &self.roster;
        (!faults.is_empty()).then(|| {
            format!(
                "the configuration is stale: the store was last written as {needed}-of-{} to {}, and {}",
                active.len(),
                quoted(active),
                faults.join(", and ")
            )
        })
    }

    /// Fails if what is missing from the configuration leaves too few backends to read the newest entries.
    pub(crate) fn check_configured(&self) -> Result<()> {
        let is_readable = self.roster.active.len() - self.absent_in_force >= self.roster.needed;
        match self.staleness().filter(|_| !is_readable && !self.unconfigured.is_empty()) {
            Some(staleness) => Err(Error::Setup(format!(
                "{staleness}. Add what is missing under [[backends]], with these names, and try again; nothing was changed"
            ))),
            None => Ok(()),
        }
    }
}
