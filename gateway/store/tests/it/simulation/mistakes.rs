//! Episodes in which the operator recovers from too little, with stale files, or in the wrong
//! place.

use std::fs;

use object_store::ObjectStoreExt;
use strew_store::*;
use tokio::time::sleep;

use super::world::{LAPSE, USUAL_JOBS, World};
use crate::{
    faulty::Mood,
    rig::{self, run},
};

impl World {
    /// Leaves some backends for others, and perhaps changes k. The host may then be lost, with only
    /// old files at hand.
    pub async fn move_house(&mut self) {
        self.tell("MOVING HOUSE");
        let old_pool = self.rig.options.pool.clone();
        let leaving = self.rng.usize(1..=2);
        for backend in &mut self.rig.options.pool.backends[..leaving] {
            backend.retired = true;
        }
        (0..leaving).for_each(|_| self.rig.add_backend());
        if self.rng.u8(..3) == 0 {
            self.rig.add_backend();
            self.rig.options.pool.needed += self.rng.usize(..2);
            self.rig.options.pool.write_quorum = None;
            if let Some(shares) = &mut self.rig.options.pool.shares {
                *shares += 1;
            }
        }
        self.some_backends(1)[0].set(Mood::Flaky);
        self.work(&[Job::Rebalance, Job::Rebalance, Job::Gc]).await;
        self.rebalance().await;

        if self.rng.bool() {
            self.work(USUAL_JOBS).await;
            let new_pool = std::mem::replace(&mut self.rig.options.pool, old_pool);
            self.recover_with_stale_files(&new_pool).await;
            self.rig.options.pool = new_pool;
            self.settle().await;
            self.rebalance().await;
        }
        (0..leaving).for_each(|_| self.rig.remove_backend(0));
    }

    pub async fn rebalance(&mut self) {
        self.calm();
        sleep(LAPSE).await;
        let store = self.rig.open().await;
        let mut report = run(&store, Job::Rebalance).await;
        if !report.as_ref().is_ok_and(Report::is_clean) {
            report = run(&store, Job::Rebalance).await;
        }
        assert!(report.as_ref().is_ok_and(Report::is_clean), "{report:?}");
        store.close().await;
    }

    async fn recover_with_stale_files(&mut self, in_force: &PoolOptions) {
        self.rig.lose_host();
        let before = self.rig.paths().await;
        let mut other_key = self.rig.options.clone();
        other_key.master_key = [8; 32].into();
        assert!(
            Store::recover(other_key.clone(), true, |_, _| {})
                .await
                .is_err()
                && Store::init(other_key).await.is_err()
        );
        assert!(
            self.rig.paths().await == before,
            "another key has changed the backends"
        );

        let newest = &in_force.backends.last().unwrap().name;
        let recovery = self.rig.recover(false).await;
        self.tell(format!("with the stale configuration: {recovery:?}"));
        assert!(
            format!("{recovery:?}").contains(newest),
            "the backend that is missing is not named"
        );
        if !recovery.is_ok_and(|recovery| recovery.proven) {
            self.model.doubt();
            self.rig.recover(true).await.unwrap();
        }
        self.carry_on().await;
    }

    /// Drills on a second host must leave the gateway alone, and their catalog must catch up when
    /// it is served.
    pub async fn rehearsal(&mut self) {
        self.tell("REHEARSAL");
        let store = self.rig.open().await;
        let live = self.rig.options.clone();
        let _live_host = self.rig.lose_host();
        let before = self.rig.paths().await;
        let rehearsal = Store::rehearse(self.rig.options.clone(), false, |_, _| {})
            .await
            .unwrap();
        assert!(
            rehearsal.proven && rehearsal.lost.is_empty() && self.rig.paths().await == before,
            "{rehearsal:?}"
        );
        if self.has_catalog_file() && self.rng.bool() {
            for file in ["catalog.db", "catalog.db-wal"] {
                fs::copy(
                    live.data_dir.join(file),
                    self.rig.options.data_dir.join(file),
                )
                .unwrap();
            }
            assert!(
                Store::join(self.rig.options.clone())
                    .await
                    .is_err_and(|error| error.to_string().contains("copy"))
            );
        } else {
            Store::recover(self.rig.options_seeing(Mood::ReadOnly), false, |_, _| {})
                .await
                .unwrap();
        }
        store
            .set_note("still serving", Vec::new(), None)
            .await
            .unwrap();
        store.close().await;

        let second = std::mem::replace(&mut self.rig.options, live);
        self.work(USUAL_JOBS).await;
        self.rig.options = second;
        self.carry_on().await;
    }

    /// Some backends are away while objects are written, and others during the recovery.
    pub async fn partial_view(&mut self) {
        self.tell("PARTIAL VIEW");
        let backends = self.some_backends(usize::MAX);
        let spare = self.spare();
        backends[..self.rng.usize(1..=spare.min(2))]
            .iter()
            .for_each(|backend| backend.set(Mood::Down));
        let jobs = if self.rng.bool() { USUAL_JOBS } else { &[] };
        self.work(jobs).await;
        self.calm();
        let away = if self.rng.bool() {
            spare
        } else {
            self.rng.usize(1..=spare)
        };
        backends
            .iter()
            .rev()
            .take(away)
            .for_each(|backend| backend.set(Mood::Down));
        self.lose_host().await;
    }

    /// The last write reaches only its quorum, and the recovery misses n-k of those backends.
    pub async fn last_write_out_of_sight(&mut self) {
        self.tell("LAST WRITE OUT OF SIGHT");
        let store = self.rig.open().await;
        let backends = self.distinct_providers_first();
        let quorum = store.status().await.unwrap().write_quorum;
        backends[quorum..]
            .iter()
            .for_each(|backend| backend.set(Mood::Down));
        let data = rig::random(self.rng.u64(..), 2000);
        self.model
            .put(
                "last",
                data.clone(),
                rig::put(&store, &self.bucket, "last", &data),
            )
            .await
            .unwrap();
        drop(store);
        self.calm();
        backends[..self.spare()]
            .iter()
            .for_each(|backend| backend.set(Mood::Down));
        self.lose_host().await;
    }

    /// Entries are missing at every backend during the recovery, and turn up later.
    pub async fn gap(&mut self) {
        self.tell("GAP");
        let earlier = self.rig.backends[0].paths("journal").await;
        self.work(&[]).await;
        let mut gap = self.rig.backends[0].paths("journal").await;
        gap.retain(|path| !earlier.contains(path) && self.rng.bool());
        let store = self.rig.open().await;
        let data = super::clients::content(&mut self.rng);
        let _ = self
            .model
            .put(
                "0-0",
                data.clone(),
                rig::put(&store, &self.bucket, "0-0", &data),
            )
            .await;
        store
            .set_note("after the gap", Vec::new(), None)
            .await
            .unwrap();
        store.close().await;

        let mut hidden = Vec::new();
        for backend in &self.rig.backends {
            for path in &gap {
                hidden.extend(
                    backend
                        .bytes(path)
                        .await
                        .map(|bytes| (backend.clone(), path.clone(), bytes)),
                );
                backend.objects.delete(path).await.unwrap();
            }
        }
        self.lose_host().await;
        for (backend, path, bytes) in hidden {
            backend.objects.put(&path, bytes.into()).await.unwrap();
        }
    }
}
