//! Episodes in which shares move between accounts, which must never open the second lock.

use strew_store::*;

use super::world::{USUAL_JOBS, World};
use crate::faulty::Mood;

const MOVING_JOBS: &[Job] = &[Job::Rebalance, Job::Repair, Job::Gc];

impl World {
    /// A backend is replaced by a new one, and then another by the account that left: under its old
    /// name, under a new one, or under the name of the backend that it replaces.
    pub async fn musical_chairs(&mut self) {
        self.tell("MUSICAL CHAIRS");
        let first = self.rng.usize(..self.rig.backends.len());
        let account = self.rig.account_of(first);
        let store = self.rig.backends[first].clone();
        let mut name = self.rig.options.pool.backends[first].name.clone();
        self.rig.options.pool.backends[first].retired = true;
        self.rig.add_backend();
        self.move_through_crashes().await;
        self.rig.remove_backend(first);

        // The account takes the place of a neighbour at its provider, if it has one, since the pool
        // may not allow two.
        self.rig.configure("returning", account);
        let pool = &mut self.rig.options.pool.backends;
        let returning = pool.pop().unwrap();
        self.rig.backends.pop();
        let second = pool
            .iter()
            .position(|backend| backend.provider == returning.provider)
            .unwrap_or_else(|| self.rng.usize(..pool.len()));
        let way = self.rng.u8(..3);
        match way {
            0 => {}
            1 => name = format!("{name}-again"),
            _ => name = pool[second].name.clone(),
        }
        if way > 0 {
            store.empty().await;
        }
        if way == 2 {
            self.rig.remove_backend(second);
        } else {
            pool[second].retired = true;
        }
        self.tell(format!("account {account} returns as {name}, for {second}"));
        self.rig.configure(&name, account);
        self.move_through_crashes().await;
        if way < 2 {
            self.rig.remove_backend(second);
        }
    }

    /// Rebalances, first with a flaky backend and a crash.
    async fn move_through_crashes(&mut self) {
        self.some_backends(1)[0].set(Mood::Flaky);
        self.work(MOVING_JOBS).await;
        self.rebalance().await;
    }

    /// One backend after another is away for longer than repair waits, and comes back.
    pub async fn long_outages(&mut self) {
        self.tell("LONG OUTAGES");
        for _ in 0..3 {
            self.calm();
            let mood = self.rng.choice([Mood::Down, Mood::Down, Mood::ReadOnly]);
            self.some_backends(1)[0].set(mood.unwrap());
            self.work(&[Job::Repair, Job::Repair, Job::Gc]).await;
            if self.rng.u8(..4) == 0 {
                self.lose_host().await;
            }
        }
        self.calm();
        self.work(USUAL_JOBS).await;
    }
}
