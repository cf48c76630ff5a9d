//! Clients, upkeep, faults, crashes and recoveries in an order drawn from a seed, checked against a model.
//!
//! `STREW_SEEDS=0..10000` runs more seeds, and `STREW_SEEDS=17..18` replays one.

mod clients;

use std::{ops::Range, panic::catch_unwind, time::Duration};

use fastrand::Rng;
use futures::future::join_all;
use strew_store::*;
use tokio::time::{sleep, timeout};

use self::clients::{CLIENTS, Model, client};
use crate::{
    faulty::Mood,
    rig::{self, Rig, run},
};

#[test]
fn nothing_acknowledged_is_lost() {
    let parse = |text: String| text.split_once("..").map(|(a, b)| a.parse().unwrap()..b.parse().unwrap()).unwrap();
    let seeds: Range<u64> = std::env::var("STREW_SEEDS").map_or(0..40, parse);
    let failed: Vec<_> = seeds.filter(|&seed| catch_unwind(|| simulate(seed)).is_err()).take(10).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(simulate(3), simulate(3));
}

/// Returns the names that are left at a backend, which depend on every random number drawn.
fn simulate(seed: u64) -> Vec<object_store::path::Path> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let life = async { timeout(Duration::from_hours(2), Box::pin(World::live(seed))).await };
    runtime.block_on(life).expect("something waits forever")
}

struct World {
    rng: Rng,
    rig: Rig,
    bucket: Bucket,
    model: Model,
}

impl World {
    async fn live(seed: u64) -> Vec<object_store::path::Path> {
        let mut rng = Rng::with_seed(seed);
        let (k, n) = rng.choice([(2, 3), (2, 3), (2, 4), (3, 4), (3, 5)]).unwrap();
        let mut rig = Rig::new(seed, k, n);
        if rng.u8(..4) == 0 {
            rig.options.pool.family = strew_codes::Family::ReedSolomon;
        }
        let (store, bucket) = rig.init().await;
        store.close().await;
        let mut world = Self { rng, rig, bucket, model: Model::default() };
        for _ in 0..3 {
            match world.rng.u8(..5) {
                0 | 1 => world.storm().await,
                2 | 3 => world.rot().await,
                _ => world.move_house().await,
            }
            world.settle().await;
        }
        world.leave_nothing_behind().await;
        world.rig.backends[0].paths("").await
    }

    fn calm(&self) {
        self.rig.backends.iter().for_each(|backend| backend.set(Mood::Sound));
    }

    /// Runs a gateway with clients, and `jobs` in it or in a second process, until it crashes.
    async fn work(&mut self, jobs: &[Job]) {
        let (mut rng, options, life) =
            (self.rng.fork(), &self.rig.options, Duration::from_millis(self.rng.u64(500..9000)));
        let serve = async {
            let store = Store::open(options.clone()).await?;
            if rng.bool() {
                store.start_upkeep();
            }
            let clients: Vec<_> =
                (0..CLIENTS).map(|it| client(it, rng.fork(), &store, &self.bucket, &self.model)).collect();
            let upkeep = async {
                let other = if rng.bool() { Store::open(options.clone()).await.ok() } else { None };
                loop {
                    let _ = run(other.as_ref().unwrap_or(&store), *rng.choice(jobs).unwrap()).await;
                    sleep(Duration::from_millis(rng.u64(1..500))).await;
                }
            };
            futures::join!(join_all(clients), upkeep);
            Result::<()>::Ok(())
        };
        let _ = timeout(life, Box::pin(serve)).await;
        // Mostly long enough for the dead processes' leases and holds to lapse.
        sleep(Duration::from_secs(if self.rng.u8(..4) == 0 { 1 } else { 11 })).await;
    }

    /// Any backend may fail at any time, but none loses what it has.
    async fn storm(&mut self) {
        let backup = self.rng.bool().then(|| std::fs::read(self.rig.options.data_dir.join("catalog.db")).unwrap());
        for _ in 0..3 {
            for backend in &self.rig.backends {
                backend
                    .set(self.rng.choice([Mood::Sound, Mood::Sound, Mood::Sound, Mood::Flaky, Mood::Flaky]).unwrap());
            }
            let outage = self.rng.choice([Mood::Down, Mood::Hung, Mood::Flaky]).unwrap();
            self.rng.choice(&self.rig.backends).unwrap().set(outage);
            self.work(&[Job::Gc, Job::Gc, Job::Gc, Job::Repair, Job::QuickScrub]).await;
        }
        self.calm();
        if let Some(backup) = backup {
            self.rig.lose_host();
            std::fs::write(self.rig.options.data_dir.join("catalog.db"), backup).unwrap();
        } else if self.rng.bool() {
            self.rig.lose_host();
            self.rig.recover(false).await.unwrap();
        }
    }

    /// n-k backends do their worst, and the host is lost more than once.
    async fn rot(&mut self) {
        let mut victims = self.rig.backends.clone();
        self.rng.shuffle(&mut victims);
        victims.truncate(victims.len() - self.rig.options.pool.needed);
        for _ in 0..3 {
            victims.iter().for_each(|victim| victim.set(Mood::Rotten));
            self.work(&[Job::Gc, Job::Gc, Job::Gc, Job::Repair, Job::Scrub]).await;
            if self.rng.bool() {
                victims.iter().for_each(|victim| victim.set(self.rng.choice([Mood::Down, Mood::Rotten]).unwrap()));
                self.rig.lose_host();
                // An entry that a crash cut off may lie, spoilt, at k backends. That looks like a loss, and is none.
                if let Err(error) = self.rig.recover(false).await {
                    assert!(error.to_string().contains("gap") || matches!(error, Error::Unavailable(_)), "{error}");
                    victims.iter().for_each(|victim| victim.set(Mood::Down));
                    self.rig.recover(false).await.unwrap();
                }
                let store = self.rig.open().await;
                self.model.check_all(&store, &self.bucket).await;
                store.close().await;
            }
        }
        self.calm();
    }

    /// Leaves a backend for one or two others, and perhaps changes k.
    async fn move_house(&mut self) {
        let leaving = self.rng.usize(..self.rig.backends.len());
        self.rig.options.pool.backends[leaving].retired = true;
        self.rig.add_backend();
        if self.rng.bool() {
            self.rig.add_backend();
            self.rig.options.pool.needed += self.rng.usize(..2);
        }
        for _ in 0..2 {
            self.rng.choice(&self.rig.backends).unwrap().set(Mood::Flaky);
            self.work(&[Job::Rebalance, Job::Rebalance, Job::Gc]).await;
        }
        self.calm();
        let store = self.rig.open().await;
        let mut report = run(&store, Job::Rebalance).await;
        while !report.as_ref().is_ok_and(Report::is_clean) && self.rng.u8(..100) > 0 {
            report = run(&store, Job::Rebalance).await;
        }
        assert!(report.as_ref().is_ok_and(Report::is_clean), "{report:?}");
        store.close().await;
        self.rig.remove_backend(leaving);
    }

    /// With all backends sound, upkeep must make the store whole.
    async fn settle(&mut self) {
        sleep(Duration::from_secs(11)).await;
        let store = self.rig.open().await;
        self.model.check_all(&store, &self.bucket).await;
        for job in [Job::Scrub, Job::Repair, Job::Gc] {
            let report = run(&store, job).await.unwrap();
            assert!(report.lost.is_empty(), "{job:?}: {report:?}");
        }
        let (report, status) = (run(&store, Job::Scrub).await.unwrap(), store.status().await.unwrap());
        assert!(report.is_clean(), "{report:?}");
        assert_eq!(status.survivable_losses as usize, status.shares - status.needed, "{status:?}");
        self.model.check_all(&store, &self.bucket).await;
        store.close().await;
    }

    async fn leave_nothing_behind(&mut self) {
        let store = self.rig.open().await;
        for key in clients::keys() {
            rig::delete(&store, &self.bucket, &key).await.unwrap();
        }
        store.delete_bucket(&self.bucket).await.unwrap();
        assert!(run(&store, Job::Gc).await.unwrap().is_clean());
        let status = store.status().await.unwrap();
        assert_eq!(
            (status.objects, status.logical_bytes, status.deduplicated_bytes, status.compressed_bytes),
            (0, 0, 0, 0)
        );
        for backend in &self.rig.backends {
            assert_eq!(backend.paths("packs").await, []);
        }
    }
}
