//! A backend in memory that misbehaves on demand, by seeded dice.

use std::{fmt, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use fastrand::Rng;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{memory::InMemory, path::Path, *};
use parking_lot::Mutex;
use tokio::time::sleep;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mood {
    Sound,
    /// Now and then a request fails, hangs, or takes effect without saying so.
    Flaky,
    Down,
    Hung,
    /// Flaky, and it also spoils, drops and swaps what it stores and returns.
    Rotten,
}

#[derive(Clone, Debug)]
pub struct Faulty {
    pub objects: InMemory,
    dice: Arc<Mutex<(Mood, Rng)>>,
}

fn failure() -> Error {
    Error::Generic { store: "faulty", source: "it failed on purpose".into() }
}

impl Faulty {
    pub fn new(seed: u64) -> Self {
        Self { objects: InMemory::new(), dice: Arc::new(Mutex::new((Mood::Sound, Rng::with_seed(seed)))) }
    }

    pub fn set(&self, mood: Mood) {
        self.dice.lock().0 = mood;
    }

    pub async fn paths(&self, folder: &str) -> Vec<Path> {
        self.objects.list(Some(&folder.into())).map_ok(|object| object.location).try_collect().await.unwrap()
    }

    pub async fn bytes(&self, path: &Path) -> Option<Bytes> {
        self.objects.get(path).await.ok()?.bytes().await.ok()
    }

    fn roll(&self, sides: usize) -> usize {
        self.dice.lock().1.usize(..sides)
    }

    fn is_rotten(&self) -> bool {
        self.dice.lock().0 == Mood::Rotten && self.roll(4) == 0
    }

    /// Takes time before and after the request, so that a crash can fall on either side of it.
    async fn serve<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let mood = self.dice.lock().0;
        let fate = match mood {
            Mood::Sound => 99,
            Mood::Down => 0,
            Mood::Hung => 2,
            Mood::Flaky | Mood::Rotten => self.roll(60),
        };
        sleep(Duration::from_millis(1 + self.roll(8) as u64)).await;
        match fate {
            0 | 1 => return Err(failure()),
            2 => std::future::pending().await,
            3 => sleep(Duration::from_millis(self.roll(4000) as u64)).await,
            _ => {}
        }
        let result = request.await;
        sleep(Duration::from_millis(1 + self.roll(8) as u64)).await;
        if matches!(fate, 4 | 5) { Err(failure()) } else { result }
    }

    /// Truncates an object, flips a bit in it, drops it, or puts another in its place.
    pub async fn spoil(&self, path: &Path) {
        let Some(mut bytes) = self.bytes(path).await.map(Vec::from).filter(|bytes| !bytes.is_empty()) else { return };
        let at = self.roll(bytes.len());
        match self.roll(4) {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << self.roll(8),
            2 => return self.objects.delete(path).await.unwrap(),
            _ => {
                let others = self.paths("").await;
                bytes = self.bytes(&others[self.roll(others.len())]).await.unwrap().into();
            }
        }
        self.objects.put(path, bytes.into()).await.unwrap();
    }

    /// A marker that is gone cannot be told from an unmounted disk, which takes an operator and is no part of rot.
    async fn rot(&self, path: &Path) {
        if path.parts().count() > 1 && self.is_rotten() {
            self.spoil(path).await;
        }
    }
}

impl fmt::Display for Faulty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("faulty")
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let put = async {
            let result = self.objects.put_opts(path, payload, options).await;
            self.rot(path).await;
            result
        };
        self.serve(put).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.rot(path).await;
        self.serve(self.objects.get_opts(path, options)).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        let delete = move |path: Path| {
            let this = this.clone();
            async move { this.serve(this.objects.delete(&path)).await.map(|()| path) }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (this, prefix) = (self.clone(), prefix.cloned());
        stream::once(async move { this.serve(async { Ok(this.objects.list(prefix.as_ref())) }).await })
            .try_flatten()
            .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.serve(self.objects.list_with_delimiter(prefix)).await
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        panic!("the engine may assume only put, get, list and delete")
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        panic!("the engine may assume only put, get, list and delete")
    }
}
