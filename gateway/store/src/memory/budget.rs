//! A number of bytes that several users draw on, and that none of them can keep from the others.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

use crate::{Error, Result};

/// Of what the other holders leave, one holder of a shared budget leaves one part in this many.
const LEFT_FOR_OTHERS: usize = 8;

/// Whose bytes they are: a user, or whatever else is to get a fair share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Holder(u64);

impl Holder {
    /// Equal names give the same holder.
    pub fn of(name: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// Bytes that are taken and given back. Clones share them.
///
/// Among those who wait, the holder who has least is served first, and each holder's requests are
/// served in order.
///
/// ```
/// use strew_store::{Budget, Holder};
///
/// let budget = Budget::shared(800);
/// let ann = budget.try_take_for(Holder::of("ann"), 700).unwrap();
/// // The last eighth is kept for others.
/// assert!(budget.try_take_for(Holder::of("ann"), 50).is_none());
/// assert!(budget.try_take_for(Holder::of("bob"), 50).is_some());
/// ```
#[derive(Clone)]
pub struct Budget(Arc<Inner>);

struct Inner {
    total: usize,
    is_shared: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    used: usize,
    held: BTreeMap<Holder, usize>,
    /// No queue is empty.
    waiting: BTreeMap<Holder, VecDeque<Waiter>>,
    next_number: u64,
}

struct Waiter {
    /// Lower is older.
    number: u64,
    bytes: usize,
    reply: oneshot::Sender<Permit>,
}

/// Bytes that were taken from a [`Budget`]. Dropping the permit gives them back.
#[must_use]
pub struct Permit {
    budget: Budget,
    holder: Holder,
    bytes: usize,
}

/// Takes a waiter out of its queue if its future is dropped.
struct Queued<'a> {
    budget: &'a Budget,
    holder: Holder,
    number: u64,
}

impl Budget {
    /// A budget of which no holder gets more than seven eighths of what the others leave. So a
    /// newcomer finds some of it free, however long the others keep theirs.
    pub fn shared(bytes: usize) -> Self {
        Self::build(bytes, true)
    }

    /// A budget that one holder may use up.
    pub(crate) fn whole(bytes: usize) -> Self {
        Self::build(bytes, false)
    }

    fn build(total: usize, is_shared: bool) -> Self {
        Self(Arc::new(Inner {
            total,
            is_shared,
            state: Mutex::default(),
        }))
    }

    /// The most that one holder can have.
    pub fn total(&self) -> usize {
        self.share_of(self.0.total)
    }

    /// Takes `bytes` only if they are free now, and no one who has less waits for them.
    pub fn try_take_for(&self, holder: Holder, bytes: usize) -> Option<Permit> {
        let mut state = self.0.state.lock();
        let held = state.held_by(holder);
        let is_behind = state.waiting.contains_key(&holder)
            || (self.next_in_line(&state)).is_some_and(|first| state.held_by(first) <= held);
        let fits = bytes <= self.total().min(self.0.total - state.used);
        (fits && !is_behind && self.is_within_share(&state, holder, bytes))
            .then(|| self.issue(&mut state, holder, bytes))
    }

    /// Waits until `bytes` are free, but fails with [`Error::Busy`] after `patience`. A request for
    /// more than [`Budget::total`] gets that much.
    pub async fn take_within(
        &self,
        holder: Holder,
        bytes: usize,
        patience: Duration,
    ) -> Result<Permit> {
        timeout(patience, self.take_for(holder, bytes))
            .await
            .map_err(|_| Error::Busy("too many transfers are under way".into()))?
    }

    /// Like [`Budget::take_within`], with no limit on the wait.
    pub(crate) async fn take_for(&self, holder: Holder, bytes: usize) -> Result<Permit> {
        let bytes = bytes.min(self.total());
        if let Some(permit) = self.try_take_for(holder, bytes) {
            return Ok(permit);
        }
        let (reply, permit) = oneshot::channel();
        let number = self.0.state.lock().enqueue(holder, bytes, reply);
        let _queued = Queued {
            budget: self,
            holder,
            number,
        };
        self.serve_waiters();
        permit.await.map_err(|_| Error::Closed)
    }

    /// Waits for bytes that the engine needs for itself.
    pub(crate) async fn take(&self, bytes: usize) -> Result<Permit> {
        self.take_for(Holder::default(), bytes).await
    }

    /// Takes bytes for the engine itself, only if they are free now.
    pub(crate) fn try_take(&self, bytes: usize) -> Option<Permit> {
        self.try_take_for(Holder::default(), bytes)
    }

    pub(crate) fn is_awaited(&self) -> bool {
        !self.0.state.lock().waiting.is_empty()
    }

    /// Whether a transfer that has `own` bytes and makes no use of them should give them back:
    /// someone waits, or others have some too and more than half is taken.
    pub(crate) fn is_short(&self, own: usize) -> bool {
        let state = self.0.state.lock();
        !state.waiting.is_empty() || (state.used > own && state.used > self.0.total / 2)
    }

    fn share_of(&self, bytes: usize) -> usize {
        match self.0.is_shared {
            true => bytes - bytes / LEFT_FOR_OTHERS,
            false => bytes,
        }
    }

    /// Whether `holder` may have `bytes` more. A holder who has nothing always may.
    fn is_within_share(&self, state: &State, holder: Holder, bytes: usize) -> bool {
        let held = state.held_by(holder);
        let left_by_others = self.0.total - (state.used - held);
        !self.0.is_shared || held == 0 || held + bytes <= self.share_of(left_by_others)
    }

    /// The holder whose oldest waiter is to be served next.
    fn next_in_line(&self, state: &State) -> Option<Holder> {
        let fronts = state.waiting.iter().map(|(holder, all)| (*holder, &all[0]));
        fronts
            .filter(|(holder, waiter)| self.is_within_share(state, *holder, waiter.bytes))
            .min_by_key(|(holder, waiter)| (state.held_by(*holder), waiter.number))
            .map(|(holder, _)| holder)
    }

    fn issue(&self, state: &mut State, holder: Holder, bytes: usize) -> Permit {
        state.used += bytes;
        if bytes > 0 {
            *state.held.entry(holder).or_default() += bytes;
        }
        Permit {
            budget: self.clone(),
            holder,
            bytes,
        }
    }

    fn serve_waiters(&self) {
        // A permit is sent without the lock, because dropping one that nobody wants takes the lock.
        while let Some((waiter, permit)) = self.serve_next() {
            let _ = waiter.reply.send(permit);
        }
    }

    fn serve_next(&self) -> Option<(Waiter, Permit)> {
        let mut state = self.0.state.lock();
        let holder = self.next_in_line(&state)?;
        let free = self.0.total - state.used;
        let queue = state.waiting.get_mut(&holder)?;
        let waiter = queue.pop_front_if(|waiter| waiter.bytes <= free)?;
        if queue.is_empty() {
            state.waiting.remove(&holder);
        }
        let permit = self.issue(&mut state, holder, waiter.bytes);
        Some((waiter, permit))
    }
}

impl State {
    fn held_by(&self, holder: Holder) -> usize {
        self.held.get(&holder).copied().unwrap_or(0)
    }

    fn enqueue(&mut self, holder: Holder, bytes: usize, reply: oneshot::Sender<Permit>) -> u64 {
        self.next_number += 1;
        self.waiting.entry(holder).or_default().push_back(Waiter {
            number: self.next_number,
            bytes,
            reply,
        });
        self.next_number
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        let mut state = self.budget.0.state.lock();
        let Some(queue) = state.waiting.get_mut(&self.holder) else {
            return;
        };
        let Ok(index) = queue.binary_search_by_key(&self.number, |waiter| waiter.number) else {
            return;
        };
        queue.remove(index);
        if queue.is_empty() {
            state.waiting.remove(&self.holder);
        }
        drop(state);
        self.budget.serve_waiters();
    }
}

impl Permit {
    /// The bytes that the permit stands for.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let surplus = self.bytes.saturating_sub(bytes);
        if surplus == 0 {
            return;
        }
        self.bytes -= surplus;
        let mut state = self.budget.0.state.lock();
        state.used -= surplus;
        match state.held_by(self.holder) - surplus {
            0 => state.held.remove(&self.holder),
            rest => state.held.insert(self.holder, rest),
        };
        let is_awaited = !state.waiting.is_empty();
        drop(state);
        if is_awaited {
            self.budget.serve_waiters();
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Permit({})", self.bytes)
    }
}
