//! Two gateways on one PostgreSQL.

use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart};
use futures::future::join_all;
use strew_tests::{
    Bucket, Load, MIB, POSTGRES_PASSWORD, Postgres, Refusal, Setup, Strew, random, size_of_folder,
};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::server::{answer, put_head};

/// Both gateways, and one bucket through each.
pub async fn pair(setup: Setup) -> (Postgres, [Strew; 2], [Bucket; 2]) {
    let postgres = Postgres::start().await;
    let first = setup.set("catalog.url", postgres.url()).start().await;
    let mut second = first.other_host();
    second.serve().await;
    let bucket = first.bucket("shared").await;
    let buckets = [bucket.clone(), bucket.via(second.s3())];
    (postgres, [first, second], buckets)
}

#[tokio::test]
async fn they_serve_one_namespace() {
    let (_postgres, [first, _second], buckets) = pair(Strew::builder()).await;
    let [here, there] = &buckets;
    let data = random(1, 6 * MIB);
    here.put("data", &data).await;
    there.expect("data", &data).await;
    let before = size_of_folder(first.path("backends"));
    there.put("copy", &data).await;
    assert!(
        size_of_folder(first.path("backends")) < before + MIB as u64 / 2,
        "the copy was stored again"
    );
    there.delete("data").await;
    assert_eq!(here.keys().await, ["copy"]);

    let upload = here
        .s3
        .create_multipart_upload()
        .bucket("shared")
        .key("parts")
        .send()
        .await
        .unwrap()
        .upload_id;
    let part = there
        .s3
        .upload_part()
        .bucket("shared")
        .key("parts")
        .set_upload_id(upload.clone())
        .part_number(1);
    let etag = part
        .body(data.slice(..MIB).into())
        .send()
        .await
        .unwrap()
        .e_tag;
    let parts = CompletedMultipartUpload::builder().parts(
        CompletedPart::builder()
            .part_number(1)
            .set_e_tag(etag)
            .build(),
    );
    let complete = here
        .s3
        .complete_multipart_upload()
        .bucket("shared")
        .key("parts")
        .set_upload_id(upload);
    complete
        .multipart_upload(parts.build())
        .send()
        .await
        .unwrap();
    there.expect("parts", &data[..MIB]).await;

    for key in (0..10).map(|round| format!("race-{round}")) {
        let racers = (0..8u8).map(|racer| {
            let put = buckets[usize::from(racer % 2)]
                .s3
                .put_object()
                .bucket("shared")
                .key(&key);
            put.if_none_match("*").body(vec![racer].into()).send()
        });
        let mut winners = Vec::new();
        for (outcome, racer) in join_all(racers).await.into_iter().zip(0u8..) {
            match outcome.map_err(Refusal::from) {
                Ok(_) => winners.push(racer),
                Err(refusal) => assert_eq!(refusal.status, 412, "{refusal:?}"),
            }
        }
        assert_eq!(winners.len(), 1, "{key}");
        here.expect(&key, &winners).await;
        there.expect(&key, &winners).await;
    }
}

#[tokio::test]
async fn gc_on_one_breaks_no_upload_on_the_other() {
    let (_postgres, [first, second], [here, there]) = pair(Strew::builder()).await;
    // The upload finds its first half stored already, and stalls while that is deleted and
    // collected.
    let data = random(2, 40 * MIB);
    let (head, tail) = data.split_at(36 * MIB);
    here.put("doomed", &data[..8 * MIB]).await;
    let mut stalled = TcpStream::connect(second.address()).await.unwrap();
    stalled
        .write_all(put_head(&there, "stalled", data.len()).await.as_bytes())
        .await
        .unwrap();
    stalled.write_all(head).await.unwrap();
    here.delete("doomed").await;

    let load = Load::start(&[&there; 4]);
    for _ in 0..2 {
        load.advance(20).await;
        first.run(&["gc"]).await.ok();
    }
    stalled.write_all(tail).await.unwrap();
    let said = answer(&mut stalled).await;
    assert!(said.starts_with("HTTP/1.1 200"), "{said}");
    let ledger = load.stop().await;
    assert_eq!(ledger.failed, 0);
    ledger.verify(&here).await;
    here.expect("stalled", &data).await;
}

#[tokio::test]
async fn a_killed_gateway_and_a_crashed_database_lose_nothing_acknowledged() {
    let (mut postgres, [mut first, second], [here, there]) = pair(Strew::builder()).await;
    let load = Load::start(&[&here, &there, &here, &there]);
    load.advance(20).await;
    first.kill();
    load.advance(20).await;
    first.serve().await;
    load.advance(20).await;
    postgres.crash().await;
    assert_eq!(there.try_put("refused", b"").await.unwrap_err().status, 503);
    postgres.resume().await;
    load.advance(40).await;

    let ledger = load.stop().await;
    ledger.verify(&here).await;
    ledger.verify(&there).await;
    assert!(!(first.log() + &second.log()).contains(POSTGRES_PASSWORD));
}

#[tokio::test]
async fn quotas_hold_across_them() {
    let (_postgres, [first, _second], [here, there]) = pair(crate::upkeep::with_quotas(32)).await;
    let filled = crate::upkeep::fill_up(&first, &[&here, &there, &here, &there], 32).await;
    assert!(filled > 0.5, "{filled}");
}
