//! Clients that write, delete and read, and the model of what they may find.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use strew_store::*;
use tokio::time::sleep;

use crate::rig::{self, OWNER};

pub const CLIENTS: usize = 3;
const KEYS: usize = 3;

/// For each key, the last value that was acknowledged and all that were attempted since.
#[derive(Default)]
pub struct Model(Mutex<BTreeMap<String, Vec<Option<Bytes>>>>);

impl Model {
    /// A crash drops this future, which leaves `value` as one possibility.
    async fn write<T>(&self, key: &str, value: Option<Bytes>, request: impl Future<Output = Result<T>>) -> Result<()> {
        self.0.lock().entry(key.into()).or_insert_with(|| vec![None]).push(value.clone());
        request.await?;
        self.0.lock().insert(key.into(), vec![value]);
        Ok(())
    }

    fn check(&self, key: &str, found: &Option<Bytes>) {
        let model = self.0.lock();
        let allowed = model.get(key).map_or(&[None][..], |values| values);
        let size = |value: &Option<Bytes>| value.as_ref().map(Bytes::len);
        assert!(
            allowed.contains(found),
            "{key} has {:?} bytes, not {:?}",
            size(found),
            allowed.iter().map(size).collect::<Vec<_>>()
        );
    }

    /// Every key must be readable, and as the model has it.
    pub async fn check_all(&self, store: &Store, bucket: &Bucket) {
        for key in keys() {
            self.check(&key, &rig::get(store, bucket, &key).await.unwrap_or_else(|error| panic!("{key}: {error}")));
        }
    }
}

pub fn keys() -> impl Iterator<Item = String> {
    (0..CLIENTS * KEYS).map(|key| format!("{}-{}", key / KEYS, key % KEYS))
}

/// Put together from a few blocks, so that objects share chunks with the living and the dead.
fn content(rng: &mut Rng) -> Bytes {
    let block = |rng: &mut Rng| match rng.u64(..8) {
        0 => vec![rng.u8(..3); 9000].into(),
        1 => rig::random(rng.u64(..), rng.usize(..6000)),
        seed => rig::random(seed, 14_000),
    };
    (0..rng.usize(..4)).map(|_| block(rng)).collect::<Vec<_>>().concat().into()
}

async fn stall(rng: &mut Rng) {
    sleep(Duration::from_millis(if rng.bool() { rng.u64(..50) } else { rng.u64(..2500) })).await;
}

/// Works on its own keys until it is dropped.
pub async fn client(number: usize, mut rng: Rng, store: &Store, bucket: &Bucket, model: &Model) {
    loop {
        let [key, other] = [(); 2].map(|()| format!("{number}-{}", rng.usize(..KEYS)));
        match act(&mut rng, store, bucket, model, &key, &other).await {
            Ok(()) | Err(Error::NoSuchKey) => {}
            // A read fails visibly if gc took a stalled reader for dead. Nothing may stay unreadable, though.
            Err(
                Error::Unavailable(_) | Error::Busy(_) | Error::Catalog(_) | Error::Damaged(_) | Error::Superseded(_),
            ) => {}
            Err(error) => panic!("{key}: {error}"),
        }
        sleep(Duration::from_millis(rng.u64(..600))).await;
    }
}

async fn act(rng: &mut Rng, store: &Store, bucket: &Bucket, model: &Model, key: &str, other: &str) -> Result<()> {
    let (data, metadata, conditions) = (content(rng), Metadata::default(), Conditions::default());
    match rng.u8(..10) {
        0 | 1 => model.write(key, Some(data.clone()), rig::put(store, bucket, key, &data)).await,
        2 | 3 => model.write(key, None, rig::delete(store, bucket, key)).await,
        4 => rig::get(store, bucket, key).await.map(|found| model.check(key, &found)),
        5 | 6 => {
            // More than was announced, so that the start is looked up and counted on before the stall.
            let mut upload = store.upload(OWNER, Some(data.len() as u64)).await?;
            upload.write([&data[..], b"!"].concat().into()).await?;
            stall(rng).await;
            model.write(key, Some([&data[..], b"!"].concat().into()), rig::commit(store, bucket, key, upload)).await
        }
        7 => {
            let upload = store.create_multipart(bucket, key, metadata, Attributes::new(), Some(Millis::MAX)).await?;
            for half in [data.slice(..data.len() / 2), data.slice(data.len() / 2..)] {
                let mut more = store.resume(bucket, &upload, None).await?;
                more.write(half).await?;
                store.append(bucket, &upload, more.finish().await?).await?;
            }
            let complete = store.complete_multipart(bucket, key, &upload.id, Vec::new(), Attributes::new(), conditions);
            model.write(key, Some(data), complete).await
        }
        way => {
            // The source is deleted, and perhaps collected, before its copy is committed.
            let source = store.object(bucket, other, None).await?;
            let data = rig::read(store, &source).await?;
            model.check(other, &Some(data.clone()));
            model.write(other, None, rig::delete(store, bucket, other)).await?;
            stall(rng).await;
            if way == 8 {
                return model
                    .write(key, Some(data), store.copy_object(&source, bucket, key, metadata, conditions))
                    .await;
            }
            let (start, mut upload) = (rng.usize(..=data.len()), store.upload(OWNER, None).await?);
            upload.append_from(&source, start as u64..source.size).await?;
            stall(rng).await;
            model.write(key, Some(data.slice(start..)), rig::commit(store, bucket, key, upload)).await
        }
    }
}
