//! Markers and claims of format 1, which the engine reads and no longer writes.

use object_store::{ObjectStoreExt, path::Path};
use ring::{aead, hkdf};

use crate::{faulty::Faulty, rig::MASTER_KEY};

const PATH: &str = "strew-marker";

/// The store's id and a name of 64 bytes.
const BODY_1: usize = 16 + 64;

async fn format(backend: &Faulty) -> u8 {
    if backend.bytes(&PATH.into()).await.unwrap().len() == 5 + 16 + BODY_1 + 16 {
        1
    } else {
        2
    }
}

/// Writes the backend's marker as format 1 has it, by the description in docs/format.md.
pub async fn downgrade(backend: &Faulty) {
    let path = Path::from(PATH);
    let marker = backend.bytes(&path).await.unwrap();
    let (header, rest) = marker.split_at(5);
    let (salt, sealed) = rest.split_at(16);
    let nonce = || aead::Nonce::assume_unique_for_key([0; 12]);
    let mut sealed = sealed.to_vec();
    let body = key(salt)
        .open_in_place(nonce(), aead::Aad::from(header), &mut sealed)
        .unwrap();
    let (store, name) = body.split_at(16);
    let name = name.split(|byte| *byte == b',').next().unwrap();

    let salt: Vec<_> = salt.iter().map(|byte| !byte).collect();
    let mut body = [store, name].concat();
    body.resize(BODY_1, 0);
    key(&salt)
        .seal_in_place_append_tag(nonce(), aead::Aad::from(header), &mut body)
        .unwrap();
    backend
        .objects
        .put(&path, [header, &salt, &body].concat().into())
        .await
        .unwrap();
}

fn key(salt: &[u8]) -> aead::LessSafeKey {
    aead::LessSafeKey::new(
        aead::UnboundKey::new(&aead::AES_256_GCM, &derive("marker", salt)).unwrap(),
    )
}

fn derive(label: &str, context: &[u8]) -> [u8; 32] {
    let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"strew 1").extract(&MASTER_KEY);
    let info = [label.as_bytes(), &[0], context];
    let mut key = [0; 32];
    secret
        .expand(&info, hkdf::HKDF_SHA256)
        .unwrap()
        .fill(&mut key)
        .unwrap();
    key
}

/// Puts the claim that a release of format 1 would make at this generation.
async fn claim(backend: &Faulty, generation: u32) {
    let id = [
        &[0; 8][..],
        &generation.to_be_bytes(),
        &[0; 4],
        &7u64.to_be_bytes(),
    ]
    .concat();
    let tag = &derive("name tag", &id)[..8];
    let masked = id
        .iter()
        .zip(derive("name mask", tag))
        .map(|(byte, mask)| byte ^ mask);
    let name = hex::encode(tag.iter().copied().chain(masked).collect::<Vec<_>>());
    backend
        .objects
        .put(&format!("claims/{name}").into(), b"STRC\x01"[..].into())
        .await
        .unwrap();
}

mod tests {
    use std::time::Duration;

    use futures::future::join_all;
    use strew_store::{Error, Job};

    use super::*;
    use crate::{
        faulty::Mood,
        rig::{self, Rig},
    };

    #[tokio::test(start_paused = true)]
    async fn markers_are_upgraded_as_their_backends_answer_and_raise_no_doubt() {
        let rig = Rig::new(1, 2, 3);
        rig.init().await.0.close().await;
        join_all(rig.backends.iter().map(downgrade)).await;
        rig.backends[2].set(Mood::Down);
        let store = rig.open().await;
        assert_eq!(join_all(rig.backends.iter().map(format)).await, [2, 2, 1]);

        rig.backends[2].set(Mood::Sound);
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_eq!(format(&rig.backends[2]).await, 2);
        assert!(
            store
                .status()
                .await
                .unwrap()
                .backends
                .iter()
                .all(|backend| backend.up && backend.verified)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_backend_that_refuses_the_upgrade_keeps_its_marker() {
        let rig = Rig::new(1, 2, 3);
        rig.init().await.0.close().await;
        downgrade(&rig.backends[0]).await;
        rig.backends[0].set(Mood::Refusing(PATH));
        let store = rig.open().await;
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_eq!(format(&rig.backends[0]).await, 1);
        assert!(store.status().await.unwrap().is_clean());
    }

    #[tokio::test(start_paused = true)]
    async fn an_upgrade_that_tears_markers_stops_at_the_first() {
        let rig = Rig::new(1, 2, 3);
        rig.init().await.0.close().await;
        join_all(rig.backends.iter().map(downgrade)).await;
        rig.set_all(Mood::Tearing(PATH));
        let store = rig.open().await;
        tokio::time::sleep(Duration::from_secs(60)).await;
        let backends = store.status().await.unwrap().backends;
        assert_eq!(backends.iter().filter(|backend| backend.up).count(), 2);

        rig.set_all(Mood::Sound);
        assert!(rig::run(&store, Job::Repair).await.unwrap().is_clean());
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_eq!(join_all(rig.backends.iter().map(format)).await, [2, 2, 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn repair_mends_markers_when_too_few_are_left_to_open() {
        let rig = Rig::new(1, 2, 3);
        let (store, bucket) = rig.init().await;
        let data = rig::random(1, 10_000);
        rig::put(&store, &bucket, "key", &data).await.unwrap();
        store.close().await;
        for backend in &rig.backends {
            backend
                .objects
                .put(&PATH.into(), "torn".into())
                .await
                .unwrap();
        }
        let store = rig.open().await;
        assert!(rig::run(&store, Job::Repair).await.unwrap().is_clean());
        assert_eq!(rig::get(&store, &bucket, "key").await, Ok(Some(data)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_later_claim_of_format_1_stops_the_gateway() {
        // A release of format 1 goes on only if it sees no claim of format 2, and then the gateway
        // must stop at once. Otherwise it has stopped by itself, and the hourly listing will do.
        for (goes_on, seconds) in [(true, 2), (false, 3630)] {
            let rig = Rig::new(1, 2, 3);
            let (store, bucket) = rig.init().await;
            for backend in &rig.backends[..2] {
                for path in backend.paths("claims").await.iter().filter(|_| goes_on) {
                    backend.objects.delete(path).await.unwrap();
                }
                claim(backend, 9).await;
            }
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            let refused = rig::put(&store, &bucket, "key", &rig::random(1, 10)).await;
            assert!(matches!(refused, Err(Error::Superseded(_))), "{refused:?}");

            // The next start takes the backends back.
            rig::put(&rig.open().await, &bucket, "key", &rig::random(1, 10))
                .await
                .unwrap();
        }
    }
}
