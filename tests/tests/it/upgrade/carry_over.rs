//! What the old binary stored and handed out goes on working after an upgrade.

use std::time::Duration;

use aws_sdk_s3::{presigning::PresigningConfig, types::*};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use reqwest::{Method, RequestBuilder, Response};
use serde_json::{Value, json};
use strew_tests::{ALICE, Bucket, KIB, MIB, Postgres, Setup, Strew, random};

use super::{shares, start_old, trim_journal, upgrade, without_background_gc};

const BUCKET: &str = "kept";
/// The bytes of the tus upload that the old binary receives.
const TUS_OFFSET: usize = 100 * KIB;

fn first_version() -> Bytes {
    random(1, 300 * KIB)
}

fn second_version() -> Bytes {
    random(2, 200 * KIB)
}

fn third_version() -> Bytes {
    random(3, 10 * KIB)
}

fn tus_content() -> Bytes {
    random(4, 150 * KIB)
}

fn parts() -> [Vec<u8>; 2] {
    [
        b"a part that compresses. ".repeat(5 * MIB / 24 + 1),
        random(5, 3000).into(),
    ]
}

fn bucket(strew: &Strew) -> Bucket {
    Bucket {
        s3: strew.s3(),
        name: BUCKET.into(),
    }
}

fn rest(strew: &Strew, method: Method, route: &str) -> RequestBuilder {
    strew
        .http()
        .request(method, format!("{}/_strew/v1{route}", strew.endpoint()))
}

async fn expect_status(request: RequestBuilder, status: u16) -> Response {
    let response = request.send().await.unwrap();
    let url = response.url().clone();
    let actual = response.status();
    assert!(
        actual == status,
        "{url} gave {actual} for {status}: {:.300}",
        response.text().await.unwrap()
    );
    response
}

async fn expect_body(request: RequestBuilder, body: &[u8]) {
    let response = expect_status(request, 200).await;
    let url = response.url().clone();
    assert!(
        response.bytes().await.unwrap() == body,
        "{url} gave other bytes"
    );
}

async fn new_token(strew: &Strew) -> String {
    let login = rest(strew, Method::POST, "/tokens")
        .basic_auth(ALICE.id, Some(ALICE.secret))
        .json(&json!({}));
    let answer: Value = expect_status(login, 200).await.json().await.unwrap();
    answer["token"].as_str().unwrap().into()
}

/// What follows the API's base in a URL.
fn route_of(url: &str) -> String {
    url.split_once("/_strew/v1").unwrap().1.into()
}

/// What clients hold from the old binary.
struct Issued {
    token: String,
    revoked_token: String,
    link: String,
    revoked_link: String,
    presigned_url: String,
    /// The address that `presigned_url` is signed for.
    signed_host: String,
    first_version_id: String,
    multipart_id: String,
    first_part: CompletedPart,
    tus_route: String,
}

impl Issued {
    async fn by(strew: &Strew) -> Self {
        let bucket = strew.bucket(BUCKET).await;
        let s3 = &bucket.s3;
        let versioning = VersioningConfiguration::builder()
            .status(BucketVersioningStatus::Enabled)
            .build();
        s3.put_bucket_versioning()
            .bucket(BUCKET)
            .versioning_configuration(versioning)
            .send()
            .await
            .unwrap();
        let first = s3
            .put_object()
            .bucket(BUCKET)
            .key("versioned")
            .body(first_version().into())
            .send()
            .await
            .unwrap();
        bucket.put("versioned", &second_version()).await;
        bucket.put("shared", b"for everyone").await;
        bucket.put("deleted", b"behind a delete marker").await;
        bucket.delete("deleted").await;

        let token = new_token(strew).await;
        let revoked_token = new_token(strew).await;
        expect_status(
            rest(strew, Method::DELETE, "/tokens/current").bearer_auth(&revoked_token),
            204,
        )
        .await;

        let new_link = async || -> Value {
            let request = rest(strew, Method::POST, "/buckets/kept/links").bearer_auth(&token);
            expect_status(request.json(&json!({ "key": "shared" })), 201)
                .await
                .json()
                .await
                .unwrap()
        };
        let link = new_link().await;
        let revoked_link = new_link().await;
        let by_id = format!("/links/{}", revoked_link["id"].as_str().unwrap());
        expect_status(rest(strew, Method::DELETE, &by_id).bearer_auth(&token), 204).await;

        let an_hour = PresigningConfig::expires_in(Duration::from_hours(1)).unwrap();
        let presigned = s3
            .get_object()
            .bucket(BUCKET)
            .key("shared")
            .presigned(an_hour)
            .await
            .unwrap();

        let multipart = s3
            .create_multipart_upload()
            .bucket(BUCKET)
            .key("multipart")
            .send()
            .await
            .unwrap();
        let multipart_id = multipart.upload_id.unwrap();
        let first_part = upload_part(strew, &multipart_id, 1).await;

        let metadata = format!(
            "bucket {},key {}",
            BASE64_STANDARD.encode(BUCKET),
            BASE64_STANDARD.encode("tus")
        );
        let create = rest(strew, Method::POST, "/uploads")
            .bearer_auth(&token)
            .header("tus-resumable", "1.0.0");
        let create = create
            .header("upload-length", tus_content().len())
            .header("upload-metadata", metadata);
        let created = expect_status(create, 201).await;

        let issued = Self {
            link: route_of(link["url"].as_str().unwrap()),
            revoked_link: route_of(revoked_link["url"].as_str().unwrap()),
            presigned_url: presigned.uri().into(),
            signed_host: strew.address(),
            first_version_id: first.version_id.unwrap(),
            tus_route: route_of(created.headers()["location"].to_str().unwrap()),
            token,
            revoked_token,
            multipart_id,
            first_part,
        };
        issued
            .append_to_tus(strew, 0, tus_content().slice(..TUS_OFFSET))
            .await;
        issued
    }

    fn tus(&self, strew: &Strew, method: Method) -> RequestBuilder {
        rest(strew, method, &self.tus_route)
            .bearer_auth(&self.token)
            .header("tus-resumable", "1.0.0")
    }

    async fn append_to_tus(&self, strew: &Strew, offset: usize, bytes: Bytes) {
        let patch = self
            .tus(strew, Method::PATCH)
            .header("content-type", "application/offset+octet-stream");
        expect_status(patch.header("upload-offset", offset).body(bytes), 204).await;
    }

    /// Asserts that tokens, links and the oldest version work, and that what was revoked does not.
    async fn expect_honoured(&self, strew: &Strew) {
        let get = |route: &str| rest(strew, Method::GET, route);
        expect_body(
            get("/buckets/kept/objects/shared").bearer_auth(&self.token),
            b"for everyone",
        )
        .await;
        expect_status(
            get("/buckets/kept/objects/shared").bearer_auth(&self.revoked_token),
            401,
        )
        .await;
        expect_body(get(&self.link), b"for everyone").await;
        expect_status(get(&self.revoked_link), 403).await;
        let url = self
            .presigned_url
            .replace(&self.signed_host, &strew.address());
        expect_body(
            strew.http().get(url).header("host", &self.signed_host),
            b"for everyone",
        )
        .await;

        let oldest = strew
            .s3()
            .get_object()
            .bucket(BUCKET)
            .key("versioned")
            .version_id(&self.first_version_id);
        let oldest = oldest.send().await.unwrap().body.collect().await.unwrap();
        assert!(
            oldest.into_bytes() == first_version(),
            "the oldest version differs"
        );
    }

    async fn finish_uploads(&self, strew: &Strew) {
        let second_part = upload_part(strew, &self.multipart_id, 2).await;
        let list = CompletedMultipartUpload::builder()
            .parts(self.first_part.clone())
            .parts(second_part)
            .build();
        let complete = strew
            .s3()
            .complete_multipart_upload()
            .bucket(BUCKET)
            .key("multipart");
        complete
            .upload_id(&self.multipart_id)
            .multipart_upload(list)
            .send()
            .await
            .unwrap();

        let progress = expect_status(self.tus(strew, Method::HEAD), 200).await;
        assert_eq!(progress.headers()["upload-offset"], TUS_OFFSET.to_string());
        self.append_to_tus(strew, TUS_OFFSET, tus_content().slice(TUS_OFFSET..))
            .await;
        expect_finished_uploads(strew).await;
    }
}

async fn upload_part(strew: &Strew, upload_id: &str, number: i32) -> CompletedPart {
    let body = parts()[number as usize - 1].clone();
    let part = strew
        .s3()
        .upload_part()
        .bucket(BUCKET)
        .key("multipart")
        .upload_id(upload_id)
        .part_number(number);
    let e_tag = part.body(body.into()).send().await.unwrap().e_tag;
    CompletedPart::builder()
        .part_number(number)
        .set_e_tag(e_tag)
        .build()
}

async fn expect_finished_uploads(strew: &Strew) {
    bucket(strew).expect("multipart", &parts().concat()).await;
    bucket(strew).expect("tus", &tus_content()).await;
}

async fn expect_deduplicated(strew: &Strew, key: &str) {
    let before = shares(strew, "packs");
    bucket(strew).put(key, &first_version()).await;
    assert_eq!(
        shares(strew, "packs"),
        before,
        "content of format 1 was stored again"
    );
    bucket(strew).expect(key, &first_version()).await;
}

/// Loses the host, and serves from a fresh one with an empty catalog.
async fn recover_elsewhere(strew: &mut Strew) -> Strew {
    strew.kill();
    let mut heir = strew.other_host();
    heir.configure(|setup| setup.set("catalog.url", Value::Null));
    let said = heir.run(&["recover"]).await.ok();
    assert!(!said.contains("Warning"), "{said}");
    heir.serve().await;
    heir
}

async fn everything_carries_over(setup: Setup) {
    let mut strew = start_old(setup).await;
    let issued = Issued::by(&strew).await;
    issued.expect_honoured(&strew).await;
    let old_entries = shares(&strew, "journal");

    upgrade(&mut strew).await;
    issued.expect_honoured(&strew).await;
    bucket(&strew).expect("versioned", &second_version()).await;
    expect_deduplicated(&strew, "again").await;
    issued.finish_uploads(&strew).await;
    bucket(&strew).put("versioned", &third_version()).await;

    let expect_everything = async |host: &Strew| {
        issued.expect_honoured(host).await;
        expect_finished_uploads(host).await;
        assert_eq!(
            bucket(host).keys().await,
            ["again", "multipart", "shared", "tus", "versioned"]
        );
        bucket(host).expect("versioned", &third_version()).await;
        let history = host
            .s3()
            .list_object_versions()
            .bucket(BUCKET)
            .send()
            .await
            .unwrap();
        assert_eq!(history.versions().len(), 8);
        assert_eq!(history.delete_markers().len(), 1);
    };
    expect_everything(&strew).await;
    // A full scrub compares the migrated catalog with a replay of the journal.
    strew.run(&["scrub"]).await.ok();

    assert!(
        shares(&strew, "journal").is_superset(&old_entries),
        "the journal no longer holds both formats"
    );
    let mut heir = recover_elsewhere(&mut strew).await;
    expect_everything(&heir).await;

    trim_journal(&heir).await;
    let next_heir = recover_elsewhere(&mut heir).await;
    expect_everything(&next_heir).await;
    expect_deduplicated(&next_heir, "once more").await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn on_sqlite() {
    everything_carries_over(without_background_gc()).await;
}

#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn on_postgresql() {
    let postgres = Postgres::start().await;
    everything_carries_over(without_background_gc().set("catalog.url", postgres.url())).await;
}

/// Here the migrated catalog writes the snapshot, so the open uploads are stored in both formats
/// before they end.
#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn open_uploads_outlive_a_snapshot_of_the_migrated_catalog_and_a_recovery() {
    let mut strew = start_old(without_background_gc()).await;
    let issued = Issued::by(&strew).await;
    upgrade(&mut strew).await;
    trim_journal(&strew).await;

    let heir = recover_elsewhere(&mut strew).await;
    issued.expect_honoured(&heir).await;
    issued.finish_uploads(&heir).await;
}

/// The first entry of a store of format 1 was written before any claim, so its author is all zeros.
#[tokio::test]
#[ignore = "needs the old binary: run scripts/released"]
async fn a_recovery_knows_every_entry_of_format_1_for_its_own() {
    let mut strew = start_old(without_background_gc()).await;
    strew.bucket(BUCKET).await;
    let old_entries = shares(&strew, "journal");
    let heir = recover_elsewhere(&mut strew).await;
    let said = heir.run(&["gc"]).await.ok();
    assert!(
        shares(&strew, "journal").is_disjoint(&old_entries),
        "gc kept an entry of format 1: {said}"
    );
}
