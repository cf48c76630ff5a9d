//! How often a provider is probed. Providers bill for requests, and lock out a key that keeps
//! failing.

use std::time::Duration;

use tokio::time::Instant;

use super::Fault;

/// Between two probes of a provider that is up, while nothing fails and nothing is changed there.
const IDLE: Duration = Duration::from_mins(5);
/// The shortest pause between two periodic probes of a provider that is not up.
const SHORTEST: Duration = Duration::from_secs(2);
/// The longest pause at a provider that gives no answer, or a server error.
const LONGEST_UNREACHABLE: Duration = Duration::from_secs(10);
/// The longest pause at a provider whose marker is absent or wrong.
const LONGEST_UNMARKED: Duration = Duration::from_mins(1);
/// The longest pause at a provider that turns probes away.
const LONGEST_REBUFFED: Duration = Duration::from_mins(5);
/// The same, while a client's request cannot do without the provider.
const LONGEST_REBUFFED_IF_NEEDED: Duration = Duration::from_secs(15);

/// What the latest probes have found, as far as it decides when the next is due.
#[derive(Clone, Copy, Default)]
pub(super) enum Cadence {
    /// No probe has ended yet.
    #[default]
    Unknown,
    Up,
    Unmarked {
        since: Instant,
    },
    Unreachable {
        since: Instant,
    },
    /// The provider refuses the credentials, or says that it gets too many requests.
    Rebuffed {
        times: u32,
    },
}

impl Cadence {
    /// Notes that the provider has answered a probe.
    pub(super) fn answered(&mut self, is_up: bool) {
        *self = match *self {
            _ if is_up => Self::Up,
            unmarked @ Self::Unmarked { .. } => unmarked,
            _ => Self::Unmarked {
                since: Instant::now(),
            },
        };
    }

    /// Notes that a probe has failed.
    pub(super) fn failed(&mut self, fault: &Fault) {
        *self = match (*self, fault.is_rebuff()) {
            (Self::Rebuffed { times }, true) => Self::Rebuffed {
                times: times.saturating_add(1),
            },
            (_, true) => Self::Rebuffed { times: 0 },
            (unreachable @ Self::Unreachable { .. }, false) => unreachable,
            (_, false) => Self::Unreachable {
                since: Instant::now(),
            },
        };
    }

    /// The pause between the last probe and the next periodic one.
    pub(super) fn pause(self) -> Duration {
        // The end of an outage is noticed within an eighth of its length.
        let growing = |since: Instant, longest| (since.elapsed() / 8).clamp(SHORTEST, longest);
        match self {
            Self::Unknown => SHORTEST,
            Self::Up => IDLE,
            Self::Unmarked { since } => growing(since, LONGEST_UNMARKED),
            Self::Unreachable { since } => growing(since, LONGEST_UNREACHABLE),
            Self::Rebuffed { times } => (SHORTEST * (1 << times.min(10))).min(LONGEST_REBUFFED),
        }
    }

    /// The pause between the last probe and one for a request that needs the provider.
    pub(super) fn pause_if_needed(self) -> Duration {
        match self {
            Self::Rebuffed { .. } => self.pause().min(LONGEST_REBUFFED_IF_NEEDED),
            _ => Duration::ZERO,
        }
    }
}
