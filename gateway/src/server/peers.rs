//! Counts the open connections by address. When there are as many as are allowed, a newcomer takes
//! the place of one from the address that has most, so no address can keep the others out.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::Arc,
};

use parking_lot::Mutex;

use super::activity::Activity;

#[derive(Clone)]
pub(super) struct Peers {
    limit: usize,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    /// The connections of each peer, oldest first. No peer is here without one.
    by_peer: HashMap<Peer, BTreeMap<u64, Arc<Activity>>>,
    count: usize,
    next_number: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Peer {
    Network(IpAddr),
    /// A trusted proxy. Its connections carry many clients, so none of them is displaced.
    Proxy,
}

/// A connection's place among the peers. Dropping it frees the place.
pub(super) struct Place {
    table: Arc<Mutex<Table>>,
    peer: Peer,
    number: u64,
}

impl Peers {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            table: Arc::default(),
        }
    }

    pub fn admit(&self, peer: Peer, activity: &Arc<Activity>) -> Option<Place> {
        let mut table = self.table.lock();
        if table.count == self.limit {
            table.displace_for(peer)?.displaced.cancel();
        }
        table.count += 1;
        table.next_number += 1;
        let number = table.next_number;
        let connections = table.by_peer.entry(peer).or_default();
        connections.insert(number, Arc::clone(activity));
        Some(Place {
            table: Arc::clone(&self.table),
            peer,
            number,
        })
    }
}

impl Table {
    /// Removes a connection of the busiest address, if that is then still as busy as `newcomer`.
    /// The oldest idle one goes or, if none is idle, the newest, which has least work to lose.
    /// Before either goes one of the newcomer's own that only discards the rest of a refused body.
    fn displace_for(&mut self, newcomer: Peer) -> Option<Arc<Activity>> {
        let own = self.by_peer.get(&newcomer);
        if let Some((&number, _)) = own.into_iter().flatten().find(|(_, it)| it.is_closing()) {
            return self.remove(newcomer, number);
        }
        let own = own.map_or(0, BTreeMap::len);
        let others = self
            .by_peer
            .iter()
            .filter(|(peer, _)| **peer != Peer::Proxy);
        let (&busiest, connections) = others.max_by_key(|(_, connections)| connections.len())?;
        if connections.len() < own + 2 {
            return None;
        }
        let idle = connections.iter().find(|(_, it)| !it.has_request());
        let (&number, _) = idle.or(connections.last_key_value())?;
        self.remove(busiest, number)
    }

    fn remove(&mut self, peer: Peer, number: u64) -> Option<Arc<Activity>> {
        let connections = self.by_peer.get_mut(&peer)?;
        let activity = connections.remove(&number)?;
        if connections.is_empty() {
            self.by_peer.remove(&peer);
        }
        self.count -= 1;
        Some(activity)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.table.lock().remove(self.peer, self.number);
    }
}
