//! How the n shares of a pack may be spread over backends and their failure domains, and how much
//! fits. This is arithmetic only. A backend is an index, and a *room* is its free bytes.
//!
//! A backend takes one share of a pack, and a domain takes at most `per_domain`. So packs whose
//! shares come to S bytes can use at most S bytes of a backend, and `per_domain` times S of a domain.
//! They fit exactly if what they can use comes to n times S.

/// The rules for placing packs of one shape.
#[derive(Clone, Debug)]
pub(crate) struct Spread {
    needed: usize,
    shares: usize,
    /// The most shares of one pack that a domain takes.
    per_domain: usize,
    /// The backends of each domain.
    domains: Vec<Vec<usize>>,
}

impl Spread {
    /// `domains` has the domain of each backend, and there are at least `shares` backends.
    pub(crate) fn new<D: PartialEq>(needed: usize, shares: usize, domains: &[D]) -> Self {
        let mut members: Vec<Vec<usize>> = Vec::new();
        for (backend, domain) in domains.iter().enumerate() {
            match members
                .iter_mut()
                .find(|known| domains[known[0]] == *domain)
            {
                Some(known) => known.push(backend),
                None => members.push(vec![backend]),
            }
        }
        // Under k shares keep the second lock, and at most n - k let the pack survive the domain's
        // loss. A pool with too few domains for that exceeds it by as little as it can.
        let mut spread = Self {
            needed,
            shares,
            per_domain: (needed - 1).min(shares - needed),
            domains: members,
        };
        while spread.per_domain < shares && spread.storable(|_| true) < shares {
            spread.per_domain += 1;
        }
        spread
    }

    pub(crate) fn needed(&self) -> usize {
        self.needed
    }

    pub(crate) fn shares(&self) -> usize {
        self.shares
    }

    pub(crate) fn per_domain(&self) -> usize {
        self.per_domain
    }

    /// The backends of each domain.
    pub(crate) fn domains(&self) -> &[Vec<usize>] {
        &self.domains
    }

    /// The backends in the domain of `backend`, itself included.
    pub(crate) fn domain_of(&self, backend: usize) -> &[usize] {
        let domain = self.domains.iter().find(|it| it.contains(&backend));
        domain.map_or(&[], Vec::as_slice)
    }

    /// How many shares of a pack the backends that are `usable` can take: at most n.
    pub(crate) fn storable(&self, usable: impl Fn(usize) -> bool) -> usize {
        let of_domain = |domain: &Vec<usize>| {
            let members = domain.iter().filter(|backend| usable(**backend));
            members.count().min(self.per_domain)
        };
        let shares: usize = self.domains.iter().map(of_domain).sum();
        shares.min(self.shares)
    }

    /// Whether every pack has to give k shares to the domain of `backend`, for lack of others.
    pub(crate) fn must_trust(&self, backend: usize) -> bool {
        let domain = self.domain_of(backend);
        self.shares - self.storable(|other| !domain.contains(&other)) >= self.needed
    }

    /// How many whole domains a pack survives, however it is placed.
    pub(crate) fn survivable_domain_losses(&self) -> i64 {
        let mut held: Vec<_> = self.domains.iter().map(Vec::len).collect();
        held.sort_unstable_by(|a, b| b.cmp(a));
        let mut left = self.shares;
        for count in &mut held {
            *count = (*count).min(self.per_domain).min(left);
            left -= *count;
        }
        survivable_domain_losses(held, self.needed)
    }

    /// The most bytes of shares, counted at one backend, that fit in `rooms`. The pool holds k times
    /// that.
    pub(crate) fn capacity(&self, rooms: &[i64]) -> i64 {
        let rooms: Vec<_> = rooms.iter().map(|room| (*room).max(0)).collect();
        let mut fits = 0;
        let mut too_much = rooms.iter().sum::<i64>() / self.shares as i64 + 1;
        while too_much - fits > 1 {
            let level = fits.midpoint(too_much);
            if self.shortfall(&rooms, level) <= 0 {
                fits = level;
            } else {
                too_much = level;
            }
        }
        fits
    }

    /// How many bytes `rooms` lack for a capacity of `level`; not positive if they lack none.
    pub(crate) fn shortfall(&self, rooms: &[i64], level: i64) -> i64 {
        let usable = |domain: &Vec<usize>| self.usable(domain, rooms, level);
        self.shares as i64 * level - self.domains.iter().map(usable).sum::<i64>()
    }

    /// The bytes of a domain that packs can use whose shares come to `level` bytes.
    fn usable(&self, domain: &[usize], rooms: &[i64], level: i64) -> i64 {
        let bytes = domain.iter().map(|backend| rooms[*backend].min(level));
        bytes.sum::<i64>().min(self.per_domain as i64 * level)
    }

    /// The backends that would be full at the pool's capacity: those that limit it.
    pub(crate) fn limiting(&self, rooms: &[i64]) -> Vec<usize> {
        let above = self.capacity(rooms) + 1;
        let is_limiting = |backend: &usize| {
            let domain = self.domain_of(*backend);
            rooms[*backend] < above
                && self.usable(domain, rooms, above)
                    < self.per_domain.min(domain.len()) as i64 * above
        };
        (0..rooms.len()).filter(is_limiting).collect()
    }

    /// The best backend for one more share of a pack whose other shares lie at `taken`. `level` is
    /// the capacity of `rooms`.
    ///
    /// `rank` gives `None` for a backend that may not take the share, and a lower value for a better
    /// one. Among equals the most room wins, where the backends of a domain pool their room. That
    /// leaves the most capacity for later packs.
    pub(crate) fn pick<R: Ord>(
        &self,
        rooms: &[i64],
        level: i64,
        taken: &[usize],
        rank: impl Fn(usize) -> Option<R>,
    ) -> Option<usize> {
        let mut candidates = Vec::new();
        for domain in &self.domains {
            let held = taken.iter().filter(|it| domain.contains(it)).count();
            if held >= self.per_domain {
                continue;
            }
            let pooled = (self.usable(domain, rooms, level) - held as i64 * level).min(level);
            for &backend in domain.iter().filter(|it| !taken.contains(it)) {
                let key = |rank| (rank, -pooled.max(0), -rooms[backend], backend);
                candidates.extend(rank(backend).map(key));
            }
        }
        candidates.into_iter().min().map(|(.., backend)| backend)
    }

    /// The best n backends for a new pack, as [`Spread::pick`] finds them, in ascending order.
    pub(crate) fn pick_all<R: Ord>(
        &self,
        rooms: &[i64],
        rank: impl Fn(usize) -> Option<R>,
    ) -> Option<Vec<usize>> {
        let level = self.capacity(rooms);
        let mut taken = Vec::new();
        while taken.len() < self.shares {
            taken.push(self.pick(rooms, level, &taken, &rank)?);
        }
        taken.sort_unstable();
        Some(taken)
    }
}

/// How many whole domains can be lost with `needed` shares left, if each domain has as many shares
/// as `held` says. -1 if there are too few shares already.
pub(crate) fn survivable_domain_losses(mut held: Vec<usize>, needed: usize) -> i64 {
    held.sort_unstable();
    let mut losses = -1;
    while held.iter().sum::<usize>() >= needed && held.pop().is_some() {
        losses += 1;
    }
    losses
}

#[cfg(test)]
mod tests;
