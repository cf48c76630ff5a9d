//! A failure on the gateway's side has two texts. The client gets [`advice`]. The cause may name
//! backends, addresses, paths, the database and the pool's sizes, so it is kept for the log and for
//! admins. The request id joins the two.

use std::{collections::VecDeque, time::SystemTime};

use parking_lot::Mutex;
use strew_store::Error;

use super::RequestId;

/// How many failed requests are remembered.
const KEPT: usize = 1000;
/// How much of each cause is remembered. The log has all of it.
const CAUSE_BYTES: usize = 2048;

static RECENT: Mutex<Recent> = Mutex::new(Recent(VecDeque::new()));

#[derive(Clone)]
pub struct Failure {
    pub request_id: RequestId,
    pub time: SystemTime,
    pub cause: String,
}

/// What a client is told of an error that is not its own fault: what happened, and what to do.
pub fn advice(error: &Error) -> String {
    let (event, remedy) = match error {
        // These messages describe the request, and name nothing of the pool.
        Error::Busy(_) => return error.to_string(),
        Error::Closed => return "the gateway is stopping; try again".into(),
        Error::Unavailable(_) => ("too few backends are available", "try again later"),
        Error::Full(_) => ("not enough space", "delete what you no longer need"),
        Error::Catalog(_) => ("the catalog failed", "try again later"),
        Error::Superseded(_) => ("this gateway accepts no more writes", "use another one"),
        Error::Damaged(_) => ("stored data is damaged", "try again after a repair"),
        _ => ("the gateway failed", "try again later"),
    };
    format!("{event}; {remedy}, or give the request id to the gateway's admin")
}

/// Logs why the request that is being served has failed, and remembers that for [`find`].
pub fn report(cause: &str) {
    tracing::warn!("{cause}");
    if let Some(id) = RequestId::current() {
        remember(id, cause);
    }
}

pub(super) fn remember(id: RequestId, cause: &str) {
    RECENT.lock().add(id, cause);
}

/// The failure of a recent request to this process.
pub fn find(id: RequestId) -> Option<Failure> {
    RECENT.lock().find(id).cloned()
}

/// The oldest failure comes first.
struct Recent(VecDeque<Failure>);

impl Recent {
    /// Keeps only the first cause of a request, so that one batch cannot push out all the others.
    fn add(&mut self, request_id: RequestId, cause: &str) {
        if self.find(request_id).is_some() {
            return;
        }
        if self.0.len() == KEPT {
            self.0.pop_front();
        }
        self.0.push_back(Failure {
            request_id,
            time: SystemTime::now(),
            cause: cause[..cause.floor_char_boundary(CAUSE_BYTES)].into(),
        });
    }

    fn find(&self, id: RequestId) -> Option<&Failure> {
        self.0.iter().rfind(|failure| failure.request_id == id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_quotes_no_cause() {
        let kinds = [
            Error::Unavailable,
            Error::Full,
            Error::Catalog,
            Error::Superseded,
            Error::Damaged,
            Error::Setup,
        ];
        for kind in kinds {
            let advice = advice(&kind("192.0.2.1".into()));
            assert!(!advice.contains("192.0.2.1"), "{advice}");
        }
    }

    #[test]
    fn the_list_is_bounded_and_has_one_entry_for_a_request() {
        let mut recent = Recent(VecDeque::new());
        let ids: Vec<_> = (0..=KEPT).map(|_| RequestId::new()).collect();
        for &id in &ids {
            recent.add(id, &"€".repeat(CAUSE_BYTES));
            recent.add(id, "a later cause");
        }
        assert!(recent.find(ids[0]).is_none());
        assert_eq!(recent.find(ids[1]).unwrap().cause.len(), CAUSE_BYTES - 2);
    }
}
