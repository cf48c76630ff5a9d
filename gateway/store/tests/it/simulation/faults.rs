//! Episodes in which providers, the clock or the catalog's disk let the store down.

use std::fs;

use strew_store::*;

use super::{
    damage,
    world::{USUAL_JOBS, World},
};
use crate::{
    faulty::Mood,
    rig::{self, run},
};

/// The ways to fail without losing anything.
const OUTAGES: [Mood; 10] = [
    Mood::Down,
    Mood::Hung,
    Mood::Flaky,
    Mood::ReadOnly,
    Mood::Throttled,
    Mood::Refusing("journal"),
    Mood::Refusing("snapshots"),
    Mood::Refusing("packs"),
    Mood::Lagging,
    Mood::Cut,
];
const DAY: Millis = 86_400_000;

impl World {
    fn stir(&mut self, outages: usize) {
        for backend in &self.rig.backends {
            backend.set(if self.rng.u8(..5) < 2 {
                Mood::Flaky
            } else {
                Mood::Sound
            });
        }
        for backend in self.some_backends(outages) {
            backend.set(self.rng.choice(OUTAGES).unwrap());
        }
    }

    /// Any backend may fail at any time, during a recovery too, but none loses what it has.
    pub async fn storm(&mut self) {
        self.tell("STORM");
        let catalog = |world: &Self| world.rig.options.data_dir.join("catalog.db");
        let backup = (self.has_catalog_file() && self.rng.u8(..3) == 0)
            .then(|| fs::read(catalog(self)).unwrap());
        for _ in 0..2 {
            self.stir(1);
            self.work(USUAL_JOBS).await;
        }
        if let Some(backup) = backup {
            self.tell("the catalog is restored from a backup");
            self.rig.lose_host();
            fs::write(catalog(self), backup).unwrap();
        } else if self.rng.u8(..4) > 0 {
            let outages = self.rng.usize(..=self.spare());
            self.stir(outages);
            self.lose_host().await;
        }
    }

    /// n-k backends do their worst, and the host is lost.
    pub async fn rot(&mut self) {
        self.tell("ROT");
        let victims = self.some_backends(self.spare());
        for _ in 0..2 {
            victims.iter().for_each(|victim| victim.set(Mood::Rotten));
            self.work(&[Job::Gc, Job::Gc, Job::Gc, Job::Repair, Job::Scrub])
                .await;
        }
        if self.rng.bool() {
            victims.iter().for_each(|victim| {
                victim.set(self.rng.choice([Mood::Down, Mood::Rotten]).unwrap())
            });
            self.lose_host().await;
        }
    }

    /// A backend gives no shares and takes none. Upkeep must not hold that against the shares.
    pub async fn throttling(&mut self) {
        self.tell("THROTTLING");
        let store = self.rig.open().await;
        // A spare may hold nothing that a scrub would ask for.
        let mut victim = self.rig.backends[0].clone();
        for backend in self.some_backends(usize::MAX) {
            if !backend.paths("snapshots").await.is_empty()
                || !backend.paths("journal").await.is_empty()
            {
                victim = backend;
            }
        }
        let shares = victim.paths("packs").await;
        victim.set(Mood::Throttled);
        let report = run(&store, Job::Scrub).await.unwrap();
        assert!(
            report.bad_shares.is_empty() && !report.problems.is_empty(),
            "{report:?}"
        );
        run(&store, Job::Repair).await.unwrap();
        assert_eq!(victim.paths("packs").await, shares);
        store.close().await;
        self.work(&[Job::Scrub, Job::Repair, Job::Gc]).await;
    }

    /// A gateway has stored a pack and stalls before its commit, while another process sweeps.
    pub async fn stalled_commit(&mut self) {
        self.tell("STALLED COMMIT");
        let store = self.rig.open().await;
        let other = Store::join(self.rig.options_seeing(Mood::Sound))
            .await
            .unwrap();
        self.rig.set_all(Mood::Stalling);
        let data = rig::random(self.rng.u64(..), 20_000);
        let write = self.model.put(
            "0-1",
            data.clone(),
            rig::put(&store, &self.bucket, "0-1", &data),
        );
        let sweep = async {
            for _ in 0..4 {
                run(&other, Job::Gc).await.unwrap();
            }
        };
        let (written, ()) = futures::join!(write, sweep);
        assert!(
            matches!(written, Ok(()) | Err(Error::Busy(_))),
            "{written:?}"
        );
    }

    /// Providers take not a byte more. Deleting must make room.
    pub async fn full_providers(&mut self) {
        // Quotas here are so small that their ballast is a few entries' worth.
        if self
            .rig
            .options
            .pool
            .backends
            .iter()
            .any(|backend| backend.quota.is_some())
        {
            return self.work(USUAL_JOBS).await;
        }
        self.tell("FULL PROVIDERS");
        let store = self.rig.open().await;
        let Ok(large) = rig::put(
            &store,
            &self.bucket,
            "large",
            &rig::random(self.rng.u64(..), 500_000),
        )
        .await
        else {
            return;
        };
        store.close().await;
        let count = self.rng.usize(1..=self.rig.backends.len());
        for backend in self.some_backends(count) {
            backend.set_capacity(Some(backend.size().await + self.rng.u64(..3) * 5000));
        }
        self.work(USUAL_JOBS).await;

        let store = self.rig.open().await;
        let mut written = Err(Error::Closed);
        for _ in 0..3 {
            let removed = rig::remove(&store, &self.bucket, "large", large.version).await;
            let report = run(&store, Job::Gc).await;
            let data = rig::random(self.rng.u64(..), 5000);
            written = self
                .model
                .put(
                    "0-0",
                    data.clone(),
                    rig::put(&store, &self.bucket, "0-0", &data),
                )
                .await;
            self.tell(format!("{removed:?}, {report:?}, {written:?}"));
            if removed.is_ok() && written.is_ok() {
                break;
            }
        }
        assert_eq!(written, Ok(()));
        assert_eq!(rig::get(&store, &self.bucket, "large").await, Ok(None));
        store.close().await;
        self.rig
            .backends
            .iter()
            .for_each(|backend| backend.set_capacity(None));
    }

    /// The clock is far off for a while. The bucket's lifecycle rule must not fire.
    pub async fn clock_jump(&mut self) {
        let error = self.rng.choice([90 * DAY, 4000 * DAY, -90 * DAY]).unwrap();
        self.tell(format!("CLOCK JUMP by {} days", error / DAY));
        self.rig.options.environment.set_clock_error(error);
        self.work(&[Job::Gc]).await;
        if self.rng.u8(..3) == 0 {
            self.lose_host().await;
        }
        self.rig.options.environment.set_clock_error(0);
    }

    /// A bit flips in the catalog, and the gateway carries on until the operator recovers.
    pub async fn damaged_catalog(&mut self) {
        self.work(USUAL_JOBS).await;
        if !self.has_catalog_file() {
            return;
        }
        let flipped = damage::flip_a_bit(&self.rig.catalog(), &mut self.rng);
        self.tell(format!("DAMAGED CATALOG: {flipped}"));
        if let Ok(store) = Store::open(self.rig.options.clone()).await {
            let data = super::clients::content(&mut self.rng);
            let _ = self
                .model
                .put(
                    "afterwards",
                    data.clone(),
                    rig::put(&store, &self.bucket, "afterwards", &data),
                )
                .await;
            for job in [Job::Gc, Job::Repair, Job::Gc, Job::Scrub] {
                let report = run(&store, job).await;
                self.tell(format!("{job:?}: {report:?}"));
            }
            store.close().await;
        }
        assert!(self.recover().await && !self.model.is_in_doubt());
    }
}
