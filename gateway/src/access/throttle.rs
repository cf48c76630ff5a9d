//! Limits failed logins for each pair of client address and access key, so that a guesser at one
//! address cannot lock out a user at another.

use std::{
    collections::HashMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::origin::network;

/// How many failures in a row are allowed before a client must wait.
const BURST: u32 = 10;
/// One failure is forgotten each time this much time passes.
const DECAY: Duration = Duration::from_secs(6);
/// The most pairs that are tracked. Beyond that, all new addresses share one entry for each key.
const MAX_PAIRS: usize = 10_000;

/// Holds, for each pair of address and key id, the time at which all its failures will be
/// forgotten.
#[derive(Default)]
pub struct Throttle(Mutex<HashMap<(Option<IpAddr>, String), Instant>>);

impl Throttle {
    /// Runs `check` and counts `None` as a failure, or returns how long the client must wait. A
    /// client with the right secret waits too, or a guesser could still tell that it is the right
    /// one.
    pub fn attempt<T>(
        &self,
        address: Option<IpAddr>,
        key_id: &str,
        now: Instant,
        check: impl FnOnce() -> Option<T>,
    ) -> Result<Option<T>, Duration> {
        let mut debts = self.0.lock();
        let mut pair = (address.map(network), key_id.to_owned());
        if debts.len() >= MAX_PAIRS && !debts.contains_key(&pair) {
            debts.retain(|_, cleared| *cleared > now);
            pair.0 = pair.0.filter(|_| debts.len() < MAX_PAIRS);
        }
        let debt = debts.get(&pair).map_or(Duration::ZERO, |cleared| {
            cleared.saturating_duration_since(now)
        });
        let wait = debt.saturating_sub(DECAY * (BURST - 1));
        if !wait.is_zero() {
            return Err(wait);
        }
        let outcome = check();
        if outcome.is_none() {
            debts.insert(pair, now + debt + DECAY);
        }
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_delay_only_their_own_network_and_key() {
        let throttle = Throttle::default();
        let start = Instant::now();
        let attempt = |address: &str, key, after, right: bool| {
            throttle.attempt(address.parse().ok(), key, start + after, || {
                right.then_some(())
            })
        };
        for host in 0..BURST {
            assert_eq!(
                attempt(&format!("2001:db8::{host}"), "a", Duration::ZERO, false),
                Ok(None)
            );
        }
        assert_eq!(
            attempt("2001:db8::ff", "a", Duration::ZERO, true),
            Err(DECAY)
        );
        assert_eq!(
            attempt("2001:db8::ff", "b", Duration::ZERO, true),
            Ok(Some(()))
        );
        assert_eq!(
            attempt("2001:db8:1::", "a", Duration::ZERO, true),
            Ok(Some(()))
        );
        assert_eq!(attempt("2001:db8::ff", "a", DECAY, true), Ok(Some(())));
        assert_eq!(attempt("2001:db8::ff", "a", DECAY, false), Ok(None));
        assert_eq!(attempt("2001:db8::ff", "a", DECAY, false), Err(DECAY));
    }

    #[test]
    fn many_addresses_neither_grow_the_table_nor_escape_the_limit() {
        let throttle = Throttle::default();
        let now = Instant::now();
        let guess =
            |host: u32| throttle.attempt(Some(host.to_be_bytes().into()), "a", now, || None::<()>);
        let answered = (0..MAX_PAIRS as u32 + 50)
            .filter(|&host| guess(host).is_ok())
            .count();
        assert_eq!(
            (answered, throttle.0.lock().len()),
            (MAX_PAIRS + BURST as usize, MAX_PAIRS + 1)
        );
    }
}
