//! The time that the catalog trusts, so that a jump of the host's clock expires nothing.
//!
//! The catalog counts time itself, by the host's uptime. While the host's clock agrees with that count, the two are
//! one. When they disagree, new things are dated by the later of the two, and old things expire by the earlier. The
//! dispute ends when the clock is put right, or when the providers' clocks confirm it. Where all backends are folders,
//! it ends when it has lasted for a day. Time that the host spent switched off cannot be counted, so it looks like a jump.

use serde::{Deserialize, Serialize};

use crate::{Environment, Millis, host::Uptime};

/// A smaller difference is no dispute.
const TOLERANCE: Millis = 60_000;
/// A difference that has lasted this long is believed.
const PROBATION: Millis = 86_400_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Clock {
    /// The trusted time when the host had been up for `uptime`; 0 if there is none yet.
    trusted: Millis,
    uptime: Uptime,
    dispute: Option<Dispute>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Dispute {
    /// In trusted time.
    since: Millis,
    /// How far the host's clock has been ahead, at the least, ever since; negative if it is behind.
    lead: Millis,
}

/// The host's clock and the catalog's, read together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    host: Millis,
    trusted: Millis,
}

impl Reading {
    /// The time to date new things with.
    pub(crate) fn latest(self) -> Millis {
        self.host.max(self.trusted)
    }

    /// The time to expire things by.
    pub(crate) fn earliest(self) -> Millis {
        self.host.min(self.trusted)
    }

    /// The time for the journal, from which a recovery starts its own count.
    pub(crate) fn trusted(self) -> Millis {
        self.trusted
    }

    /// How far the host's clock is ahead; 0 if there is no dispute.
    pub(crate) fn lead(self) -> Millis {
        self.host - self.trusted
    }
}

impl Clock {
    /// A clock that knows only that `time` has passed.
    pub(crate) fn after(time: Millis) -> Self {
        Self { trusted: time, ..Self::default() }
    }

    pub(crate) fn read(&self, env: &Environment) -> Reading {
        let host = env.now();
        let uptime = env.uptime();
        let elapsed = if uptime.boot == self.uptime.boot { uptime.elapsed - self.uptime.elapsed } else { 0 };
        let counted = self.trusted + elapsed.max(0);
        let agrees = self.trusted == 0 || (host - counted).abs() <= TOLERANCE;
        Reading { host, trusted: if agrees { host } else { counted } }
    }

    /// Counts the time since the last tick. With `has_witnesses`, only they can end a dispute.
    pub(crate) fn tick(&mut self, env: &Environment, has_witnesses: bool) {
        let now = self.read(env);
        self.trusted = now.trusted;
        self.uptime = env.uptime();
        self.dispute.take_if(|_| has_witnesses);
        let lasting = self.dispute.filter(|dispute| dispute.lead.signum() == now.lead().signum());
        let dispute = lasting.unwrap_or(Dispute { since: now.trusted, lead: now.lead() });
        let lead = std::cmp::min_by_key(dispute.lead, now.lead(), |lead| lead.abs());
        if now.trusted - dispute.since >= PROBATION {
            self.trusted += lead;
            self.dispute = None;
        } else {
            self.dispute = (lead != 0).then_some(Dispute { lead, ..dispute });
        }
    }

    /// Takes the word of other clocks that `time` has passed, as far as the host's clock says so too.
    pub(crate) fn confirm(&mut self, env: &Environment, time: Millis) {
        self.tick(env, true);
        let host = env.now();
        self.trusted = if host.abs_diff(time) <= TOLERANCE as u64 { host } else { self.trusted.max(time.min(host)) };
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_jump_is_believed_after_a_day_only_where_no_one_can_be_asked() {
        const JUMP: Millis = 90 * PROBATION;
        for (has_witnesses, lead) in [(false, 0), (true, JUMP)] {
            let env = Environment::simulated(0);
            let mut clock = Clock::default();
            clock.tick(&env, has_witnesses);
            env.set_clock_error(JUMP);
            for _ in 0..24 {
                clock.tick(&env, has_witnesses);
                assert_eq!(clock.read(&env).lead(), JUMP);
                tokio::time::sleep(Duration::from_hours(1)).await;
            }
            clock.tick(&env, has_witnesses);
            assert_eq!(clock.read(&env).lead(), lead);
            clock.confirm(&env, env.now());
            assert_eq!(clock.read(&env).lead(), 0);
        }
    }
}
