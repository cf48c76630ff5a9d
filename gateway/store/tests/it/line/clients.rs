//! Clients that behave as `aws s3 cp` does: ten requests at once, for 8 MiB each.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use strew_store::*;
use tokio::time::Instant;

use super::shared::{MIB, Site};
use crate::rig::OWNER;

const PART: usize = 8 * MIB;
const AT_ONCE: usize = 10;
/// What one send hands over.
const BLOCK: usize = 128 << 10;
/// The end of a body that lies in socket buffers when the client starts to wait for its reply.
const BUFFERED: usize = MIB;

/// Runs `work`, and returns the seconds that it took too.
pub async fn timed<T>(work: impl Future<Output = T>) -> (T, f64) {
    let start = Instant::now();
    let result = work.await;
    (result, start.elapsed().as_secs_f64())
}

/// Uploads `data` in parts. Returns the longest that a send blocked or a reply took.
pub async fn upload(site: &Site, key: &str, data: &Bytes) -> Duration {
    let Site { store, bucket, .. } = site;
    let create = store.create_multipart(bucket, key, Metadata::default(), Attributes::new(), None);
    let multipart = &create.await.unwrap();
    let send = |(part, number): (&[u8], u32)| {
        let part = data.slice_ref(part);
        async move {
            let mut upload = store.upload(OWNER, Some(part.len() as u64)).await.unwrap();
            let mut longest = Duration::ZERO;
            let mut since = Instant::now();
            for block in part.chunks(BLOCK) {
                upload.write(part.slice_ref(block)).await.unwrap();
                if upload.size() as usize + BUFFERED <= part.len() {
                    longest = longest.max(since.elapsed());
                    since = Instant::now();
                }
            }
            let staged = upload.finish().await.unwrap();
            let put = store.put_part(bucket, multipart, number, staged, Attributes::new());
            let etag = put.await.unwrap().etag;
            ((number, etag), longest.max(since.elapsed()))
        }
    };
    let sends = stream::iter(data.chunks(PART).zip(1..)).map(send);
    let (mut parts, waits): (Vec<_>, Vec<_>) = sends.buffer_unordered(AT_ONCE).unzip().await;
    parts.sort();
    let attributes = Attributes::new();
    let conditions = Conditions::default();
    let complete =
        store.complete_multipart(bucket, key, &multipart.id, parts, attributes, conditions);
    complete.await.unwrap();
    waits.into_iter().max().unwrap()
}

/// Reads an object in ranges, and checks it. Returns the longest pause in a body.
pub async fn download(site: &Site, key: &str, data: &Bytes) -> Duration {
    let object = &site.store.object(&site.bucket, key, None).await.unwrap();
    let fetch = |start: usize| async move {
        let end = data.len().min(start + PART);
        let mut reader = site.store.read(object, start as u64..end as u64).unwrap();
        let mut at = start;
        let mut longest = Duration::ZERO;
        let mut since = Instant::now();
        while let Some(bytes) = reader.try_next().await.unwrap() {
            assert!(bytes == data[at..at + bytes.len()]);
            at += bytes.len();
            longest = longest.max(since.elapsed());
            since = Instant::now();
        }
        assert_eq!(at, end);
        longest
    };
    let fetches = stream::iter((0..data.len()).step_by(PART)).map(fetch);
    let pauses: Vec<_> = fetches.buffer_unordered(AT_ONCE).collect().await;
    pauses.into_iter().max().unwrap()
}
