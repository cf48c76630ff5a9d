//! Limits wrong guesses at a secret for each pair of client address and access key, so that a
//! guesser at one address cannot lock out a user at another.
//!
//! No lock is held while a guess is checked, so a few guesses on other threads can pass
//! [`Throttle::admit`] together. Each is counted all the same, and lengthens the wait after it. So
//! guessing in parallel gains nothing.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::{Duration, Instant},
};

use ipnet::IpNet;
use parking_lot::RwLock;

use crate::origin::network;

/// One failure is forgotten each time this much time passes.
const DECAY: Duration = Duration::from_secs(6);
/// The most pairs that are tracked by their own address. Beyond that, new addresses are tracked by
/// their provider's network, and beyond twice that, they all share one entry for each key.
const MAX_PAIRS: usize = 10_000;

/// A network, or `None` for all, and the hash of a key id.
type Pair = (Option<IpNet>, u64);

#[derive(Default)]
pub struct Throttle {
    key_hasher: RandomState,
    debts: RwLock<Debts>,
}

#[derive(Default)]
struct Debts {
    /// For each pair, the time at which all its failures will be forgotten.
    cleared_at: HashMap<Pair, Instant>,
    swept_at: Option<Instant>,
}

impl Throttle {
    /// Allows a guess unless `burst` failures are still remembered, or returns how long the client
    /// must wait. A client with the right secret waits too, or a guesser could still tell that it
    /// is the right one.
    pub fn admit(
        &self,
        address: IpAddr,
        key_id: &str,
        burst: u32,
        now: Instant,
    ) -> Result<(), Duration> {
        let pairs = self.pairs(address, key_id);
        let debts = self.debts.read();
        let times = pairs.iter().filter_map(|pair| debts.cleared_at.get(pair));
        let debt = times.max().map_or(Duration::ZERO, |cleared| {
            cleared.saturating_duration_since(now)
        });
        let wait = debt.saturating_sub(DECAY * (burst - 1));
        if wait.is_zero() { Ok(()) } else { Err(wait) }
    }

    pub fn count_failure(&self, address: IpAddr, key_id: &str, now: Instant) {
        let [own, provider, all] = self.pairs(address, key_id);
        let mut debts = self.debts.write();
        debts.sweep(now);
        let table = &mut debts.cleared_at;
        let pair = if table.len() < MAX_PAIRS || table.contains_key(&own) {
            own
        } else if table.len() < 2 * MAX_PAIRS || table.contains_key(&provider) {
            provider
        } else {
            all
        };
        let cleared = table.entry(pair).or_insert(now);
        *cleared = now.max(*cleared) + DECAY;
    }

    /// The entries that may hold a client's failures, from the narrowest to the widest.
    fn pairs(&self, address: IpAddr, key_id: &str) -> [Pair; 3] {
        let own = network(address);
        let provider = IpNet::new(own, if own.is_ipv4() { 16 } else { 32 });
        let provider = provider.ok().map(|provider| provider.trunc());
        let key = self.key_hasher.hash_one(key_id);
        [Some(own.into()), provider, None].map(|network| (network, key))
    }
}

impl Debts {
    /// Drops the pairs whose failures are forgotten. That visits every pair, so it is done only
    /// once in a [`DECAY`].
    fn sweep(&mut self, now: Instant) {
        if self.swept_at.is_none_or(|swept| now >= swept + DECAY) {
            self.cleared_at.retain(|_, cleared| *cleared > now);
            self.swept_at = Some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BURST: u32 = 10;

    fn address(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    /// Guesses wrongly, if that is allowed.
    fn guess(throttle: &Throttle, from: IpAddr, now: Instant) -> Result<(), Duration> {
        throttle.admit(from, "a", BURST, now)?;
        throttle.count_failure(from, "a", now);
        Ok(())
    }

    #[test]
    fn failures_delay_only_their_own_network_and_key() {
        let throttle = Throttle::default();
        let start = Instant::now();
        for host in 0..BURST {
            guess(&throttle, address(&format!("2001:db8::{host}")), start).unwrap();
        }
        let near = address("2001:db8::ff");
        let far = address("2001:db8:0:1::");
        assert_eq!(throttle.admit(near, "a", BURST, start), Err(DECAY));
        assert_eq!(throttle.admit(near, "b", BURST, start), Ok(()));
        assert_eq!(throttle.admit(far, "a", BURST, start), Ok(()));
        assert_eq!(guess(&throttle, near, start + DECAY), Ok(()));
        assert_eq!(guess(&throttle, near, start + DECAY), Err(DECAY));
    }

    #[test]
    fn guesses_that_were_admitted_together_are_all_waited_for() {
        let throttle = Throttle::default();
        let now = Instant::now();
        let from = address("192.0.2.1");
        (0..BURST + 3).for_each(|_| throttle.count_failure(from, "a", now));
        assert_eq!(guess(&throttle, from, now), Err(DECAY * 4));
    }

    #[test]
    fn many_addresses_of_one_provider_lock_out_no_other() {
        let throttle = Throttle::default();
        let now = Instant::now();
        let hosts = (0..MAX_PAIRS as u32 + 50).map(|host| IpAddr::from(host.to_be_bytes()));
        let answered = hosts.filter(|&host| guess(&throttle, host, now).is_ok());
        assert_eq!(answered.count(), MAX_PAIRS + BURST as usize);
        assert_eq!(guess(&throttle, address("192.0.2.1"), now), Ok(()));
    }

    #[test]
    fn many_providers_neither_grow_the_table_nor_escape_the_limit() {
        let throttle = Throttle::default();
        let now = Instant::now();
        let size = || throttle.debts.read().cleared_at.len();
        let hosts = (0..3 * MAX_PAIRS as u32).map(|host| IpAddr::from((host << 16).to_be_bytes()));
        let answered = hosts.filter(|&host| guess(&throttle, host, now).is_ok());
        assert_eq!(answered.count(), 2 * MAX_PAIRS + BURST as usize);
        assert_eq!(size(), 2 * MAX_PAIRS + 1);

        guess(&throttle, address("192.0.2.1"), now + DECAY * BURST).unwrap();
        assert_eq!(size(), 1);
    }
}
