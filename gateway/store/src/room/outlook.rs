//! What a pool holds, and what it would hold with another k or n.

use super::{Account, accounts};
use crate::{
    BackendOptions, DomainStatus, PoolOptions, Room, Shape,
    backend::{Domain, Site},
    pool::Spread,
};

/// The most shares of a shape that is suggested: up to here, every k has a searched code.
const MOST_SHARES: usize = 16;

/// The bytes that a pool holds if each backend has `room`; `None` if nothing limits them.
pub(crate) fn limited(
    spread: &Spread,
    accounts: &[Account],
    room: impl Fn(&Account) -> i64,
) -> Option<u64> {
    if spread.storable(|index| accounts[index].free.is_none()) == spread.shares() {
        return None;
    }
    let rooms: Vec<_> = accounts.iter().map(room).collect();
    Some(spread.capacity(&rooms) as u64 * spread.needed() as u64)
}

/// The room of a store that has nothing in it yet. `None` if k and n do not fit the backends.
pub(crate) fn of_empty(options: &PoolOptions) -> Option<Room> {
    let active: Vec<_> = options.backends.iter().filter(|it| !it.retired).collect();
    let shares = options.shares.unwrap_or(active.len());
    if !(2..shares).contains(&options.needed) || shares > active.len() {
        return None;
    }
    let located = |backend: &&BackendOptions| {
        let site = Site::new(backend);
        site.find_disk(false);
        (backend.name.clone(), site.domain())
    };
    let backends: Vec<_> = active.iter().map(located).collect();
    let accounts = accounts::of_unused(&active, shares < active.len());
    Some(outlook(options.needed, shares, &backends, &accounts))
}

/// Describes the room of `backends`, each given by its name and its domain.
pub(crate) fn outlook(
    needed: usize,
    shares: usize,
    backends: &[(String, Domain)],
    accounts: &[Account],
) -> Room {
    let domains: Vec<_> = backends.iter().map(|(_, domain)| domain).collect();
    let names = |indices: &[usize]| indices.iter().map(|it| backends[*it].0.clone()).collect();
    let shape = |needed, shares| {
        let spread = Spread::new(needed, shares, &domains);
        Shape {
            needed,
            shares,
            usable_bytes: limited(&spread, accounts, Account::size),
            survivable_domain_losses: spread.survivable_domain_losses(),
            keeps_second_lock: spread.per_domain() < needed,
        }
    };
    let spread = Spread::new(needed, shares, &domains);
    let describe = |members: &Vec<usize>| DomainStatus {
        name: domains[members[0]].name.to_string(),
        is_disk: domains[members[0]].is_disk,
        backends: names(members),
        most_shares: members.len().min(spread.per_domain()),
    };
    let free_bytes = limited(&spread, accounts, Account::room);
    let rooms: Vec<_> = accounts.iter().map(Account::room).collect();
    let limiting = free_bytes.map(|_| spread.limiting(&rooms));
    let all = (3..=backends.len().min(MOST_SHARES)).flat_map(|n| (2..n).map(move |k| (k, n)));
    let configured = shape(needed, shares);
    Room {
        alternatives: worth_showing(&configured, all.map(|(k, n)| shape(k, n)).collect()),
        configured,
        free_bytes,
        limited_by: names(&limiting.unwrap_or_default()),
        domains: spread.domains().iter().map(describe).collect(),
    }
}

/// The shapes whose k and n are within one of the configured, and the roomiest that survive one and
/// two losses.
fn worth_showing(configured: &Shape, shapes: Vec<Shape>) -> Vec<Shape> {
    let roomiest = [1, 2].map(|losses| {
        let surviving = shapes.iter().filter(|it| it.shares - it.needed == losses);
        let best = surviving.max_by_key(|it| (it.usable_bytes.unwrap_or(u64::MAX), it.needed));
        best.cloned()
    });
    let is_near = |shape: &Shape| {
        shape.needed.abs_diff(configured.needed) <= 1
            && shape.shares.abs_diff(configured.shares) <= 1
    };
    shapes
        .into_iter()
        .filter(|shape| shape != configured)
        .filter(|shape| is_near(shape) || roomiest.contains(&Some(shape.clone())))
        .collect()
}
