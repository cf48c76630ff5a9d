//! Markers of format 1, which the engine reads and no longer writes.

use object_store::{ObjectStoreExt, path::Path};
use ring::{aead, hkdf};

use crate::{faulty::Faulty, rig::MASTER_KEY};

const PATH: &str = "strew-marker";

pub async fn version(backend: &Faulty) -> u8 {
    backend.bytes(&PATH.into()).await.unwrap()[4]
}

/// Writes the backend's marker as version 1 has it, by the description in docs/format.md.
pub async fn downgrade(backend: &Faulty) {
    let path = Path::from(PATH);
    let marker = backend.bytes(&path).await.unwrap();
    let (header, rest) = marker.split_at(5);
    let (salt, sealed) = rest.split_at(16);
    let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"strew 1").extract(&MASTER_KEY);
    let info = [b"marker\0", salt];
    let key = aead::LessSafeKey::new(secret.expand(&info, &aead::AES_256_GCM).unwrap().into());
    let nonce = |number: u8| aead::Nonce::assume_unique_for_key([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, number]);

    let mut body = key.open_in_place(nonce(1), aead::Aad::from(header), &mut sealed.to_vec()).unwrap().to_vec();
    key.seal_in_place_append_tag(nonce(0), aead::Aad::from(b"STRM\x01"), &mut body).unwrap();
    backend.objects.put(&path, [b"STRM\x01", salt, &body].concat().into()).await.unwrap();
}

mod tests {
    use std::time::Duration;

    use futures::future::join_all;

    use super::*;
    use crate::{faulty::Mood, rig::Rig};

    #[tokio::test(start_paused = true)]
    async fn markers_are_upgraded_as_their_backends_answer_and_raise_no_doubt() {
        let rig = Rig::new(1, 2, 3);
        rig.init().await.0.close().await;
        join_all(rig.backends.iter().map(downgrade)).await;
        rig.backends[2].set(Mood::Down);
        let store = rig.open().await;
        assert_eq!(join_all(rig.backends.iter().map(version)).await, [2, 2, 1]);

        rig.backends[2].set(Mood::Sound);
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_eq!(version(&rig.backends[2]).await, 2);
        assert!(store.status().await.unwrap().backends.iter().all(|backend| backend.up && backend.verified));
    }

    #[tokio::test(start_paused = true)]
    async fn a_backend_that_refuses_the_upgrade_keeps_its_marker() {
        let rig = Rig::new(1, 2, 3);
        rig.init().await.0.close().await;
        downgrade(&rig.backends[0]).await;
        rig.backends[0].set(Mood::Refusing(PATH));
        let store = rig.open().await;
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_eq!(version(&rig.backends[0]).await, 1);
        assert!(store.status().await.unwrap().is_clean());
    }
}
