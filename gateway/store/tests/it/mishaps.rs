//! Ways to lose an object, or to be reassured wrongly, that take two or three mishaps together.
//! This file has the steps that the tests share.

mod aside;
mod clock;
mod damage;
mod reports;
mod room;

use std::time::Duration;

use bytes::Bytes;
use object_store::{ObjectStoreExt, path::Path};
use strew_store::*;
use tokio::time::sleep;

use crate::{
    faulty::{Faulty, LAG, Mood},
    rig::{OWNER, Rig, delete, get, put, random, remove, run, salvage, versions},
};

const YEAR: Millis = 365 * 86_400_000;

/// Objects that their backends do not show for a while.
struct Hidden(Vec<(Faulty, Path, Bytes)>);

impl Hidden {
    /// Hides what lies in `folder` and is not among `before`.
    async fn since(backends: &[Faulty], folder: &str, before: &[Path]) -> Self {
        let mut hidden = Vec::new();
        for backend in backends {
            for path in backend
                .paths(folder)
                .await
                .into_iter()
                .filter(|path| !before.contains(path))
            {
                let bytes = backend.bytes(&path).await.unwrap();
                backend.objects.delete(&path).await.unwrap();
                hidden.push((backend.clone(), path, bytes));
            }
        }
        assert!(!hidden.is_empty());
        Self(hidden)
    }

    async fn show(self) {
        for (backend, path, bytes) in self.0 {
            backend.objects.put(&path, bytes.into()).await.unwrap();
        }
    }
}

fn data() -> Bytes {
    random(1, 50_000)
}

async fn is_intact(store: &Store, bucket: &Bucket, key: &str) -> Result<bool> {
    Ok(get(store, bucket, key).await? == Some(data()))
}

async fn set_rules(store: &Store, bucket: &Bucket, rules: Vec<LifecycleRule>) {
    let change = move |config: &mut BucketConfig| {
        config.lifecycle = rules;
        Ok(())
    };
    store.update_bucket(bucket, change).await.unwrap();
}

/// The last write misses `b00`, and the recovery misses `b01`. The new catalog then writes.
async fn recover_without_the_last_write(rig: &mut Rig, store: Store, bucket: &Bucket) -> Store {
    drop(store);
    rig.backends[0].set(Mood::Sound);
    rig.backends[1].set(Mood::Down);
    rig.lose_host();
    assert!(!rig.recover(false).await.unwrap().proven);
    let store = rig.open().await;
    put(&store, bucket, "later", &random(2, 100)).await.unwrap();
    store
}

/// The object `key`, whose content was entered in a gap that a recovery has accepted. Also returns
/// that gap.
async fn object_resting_on_a_gap(rig: &mut Rig) -> (Store, Bucket, Hidden) {
    let (store, bucket) = rig.init().await;
    let before = rig.backends[0].paths("journal").await;
    put(&store, &bucket, "draft", &data()).await.unwrap();
    let gap = Hidden::since(&rig.backends, "journal", &before).await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    delete(&store, &bucket, "draft").await.unwrap();
    drop(store);
    rig.lose_host();
    rig.recover(true).await.unwrap();
    (rig.open().await, bucket, gap)
}

/// A rebalance has moved the journal to `b03` and `b04`, and two shares of `key` still lie at `b01`
/// and `b02`.
async fn half_rebalanced(rig: &mut Rig) -> (Store, Bucket) {
    let (store, bucket) = rig.init().await;
    put(&store, &bucket, "key", &data()).await.unwrap();
    store.close().await;
    for index in [1, 2] {
        rig.options.pool.backends[index].retired = true;
        rig.add_backend();
        rig.backends[index + 2].set(Mood::Refusing("packs"));
    }
    let store = rig.open().await;
    assert!(!run(&store, Job::Rebalance).await.unwrap().is_clean());
    rig.set_all(Mood::Sound);
    (store, bucket)
}
