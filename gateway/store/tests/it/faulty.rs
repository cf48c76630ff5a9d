//! A backend in memory that misbehaves on demand, by seeded dice.

use std::{
    collections::HashMap,
    fmt,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use async_trait::async_trait;
use bytes::Bytes;
use fastrand::Rng;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{memory::InMemory, path::Path, *};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// How long a backend that is [`Mood::Lagging`] leaves a new object out of its listings.
pub const LAG: Duration = Duration::from_secs(10);
/// What a simulated clock shows at its start.
const EPOCH: Duration = Duration::from_secs(1_800_000_000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mood {
    Sound,
    /// Now and then a request fails, hangs, or takes effect without saying so.
    Flaky,
    Down,
    Hung,
    /// Flaky, and it also spoils, drops and swaps what it stores and returns.
    Rotten,
    /// It refuses to write and to delete.
    ReadOnly,
    /// It refuses to delete.
    Undeleting,
    /// It refuses to write and to give shares, and deletes when asked.
    Throttled,
    /// It refuses to write in this folder.
    Refusing(&'static str),
    /// It says that it has stored what is written in this folder, and has not.
    Dropping(&'static str),
    /// It writes in place in this folder, and each such write fails half way.
    Tearing(&'static str),
    /// Its listings lack what is new.
    Lagging,
    /// Its listings fail half way.
    Cut,
    /// Its listings take half a minute.
    Stalling,
}

#[derive(Clone, Debug)]
pub struct Faulty {
    pub objects: InMemory,
    account: Arc<Mutex<Account>>,
    dice: Arc<Mutex<(Mood, Rng)>>,
}

#[derive(Debug)]
struct Account {
    /// When the simulation began.
    start: Instant,
    written: HashMap<Path, Instant>,
    capacity: Option<u64>,
    /// The name and the start of everything that was ever sent, whether or not it was stored.
    sent: Vec<(Path, Bytes)>,
    requests: Requests,
    /// What each request takes on top of a few milliseconds.
    latency: Duration,
}

/// How many requests of each kind an account has had.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Requests {
    pub puts: u64,
    pub gets: u64,
    pub lists: u64,
}

fn failure() -> Error {
    Error::Generic {
        store: "faulty",
        source: "it failed on purpose".into(),
    }
}

fn forbidden(path: &Path) -> Error {
    Error::PermissionDenied {
        path: path.to_string(),
        source: "403".into(),
    }
}

impl Faulty {
    pub fn new(seed: u64, start: Instant) -> Self {
        let account = Arc::new(Mutex::new(Account {
            start,
            written: HashMap::new(),
            capacity: None,
            sent: Vec::new(),
            requests: Requests::default(),
            latency: Duration::ZERO,
        }));
        Self {
            objects: InMemory::new(),
            account,
            dice: Arc::new(Mutex::new((Mood::Sound, Rng::with_seed(seed)))),
        }
    }

    /// The same account, as a host with other credentials or another route finds it.
    pub fn seen_as(&self, mood: Mood) -> Self {
        Self {
            dice: Arc::new(Mutex::new((mood, self.dice.lock().1.fork()))),
            ..self.clone()
        }
    }

    pub async fn size(&self) -> u64 {
        self.objects
            .list(None)
            .try_fold(0, async |sum, object| Ok(sum + object.size))
            .await
            .unwrap()
    }

    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.account.lock().capacity = bytes;
    }

    pub fn set_latency(&self, latency: Duration) {
        self.account.lock().latency = latency;
    }

    pub fn latency(&self) -> Duration {
        self.account.lock().latency
    }

    /// The name and the first kilobyte of everything that was ever sent.
    pub fn sent(&self) -> Vec<(Path, Bytes)> {
        self.account.lock().sent.clone()
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Requests {
        std::mem::take(&mut self.account.lock().requests)
    }

    /// Deletes all that the account holds, as its owner would.
    pub async fn empty(&self) {
        for path in self.paths("").await {
            self.objects.delete(&path).await.unwrap();
        }
    }

    pub fn mood(&self) -> Mood {
        self.dice.lock().0
    }

    pub fn set(&self, mood: Mood) {
        self.dice.lock().0 = mood;
    }

    pub async fn paths(&self, folder: &str) -> Vec<Path> {
        self.objects
            .list(Some(&folder.into()))
            .map_ok(|object| object.location)
            .try_collect()
            .await
            .unwrap()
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
            Mood::Down => 0,
            Mood::Hung => 2,
            Mood::Flaky | Mood::Rotten => self.roll(60),
            _ => 99,
        };
        let half_way = self.account.lock().latency / 2;
        sleep(half_way + Duration::from_millis(1 + self.roll(8) as u64)).await;
        match fate {
            0 | 1 => return Err(failure()),
            2 => std::future::pending().await,
            3 => sleep(Duration::from_millis(self.roll(4000) as u64)).await,
            _ => {}
        }
        let result = request.await;
        sleep(half_way + Duration::from_millis(1 + self.roll(8) as u64)).await;
        if matches!(fate, 4 | 5) {
            Err(failure())
        } else {
            result
        }
    }

    /// Truncates an object, flips a bit in it, drops it, or puts another in its place.
    pub async fn spoil(&self, path: &Path) {
        let Some(mut bytes) = self
            .bytes(path)
            .await
            .map(Vec::from)
            .filter(|bytes| !bytes.is_empty())
        else {
            return;
        };
        let at = self.roll(bytes.len());
        match self.roll(4) {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << self.roll(8),
            2 => return self.objects.delete(path).await.unwrap(),
            _ => {
                let others = self.paths("").await;
                bytes = self
                    .bytes(&others[self.roll(others.len())])
                    .await
                    .unwrap()
                    .into();
            }
        }
        self.objects.put(path, bytes.into()).await.unwrap();
    }

    async fn listing(&self, prefix: Option<&Path>) -> Vec<Result<ObjectMeta>> {
        if self.mood() == Mood::Stalling {
            sleep(Duration::from_secs(30)).await;
        }
        let objects: Vec<_> = self.objects.list(prefix).try_collect().await.unwrap();
        let mood = self.mood();
        let account = self.account.lock();
        let mut listing = Vec::new();
        for object in objects {
            let written = account
                .written
                .get(&object.location)
                .copied()
                .unwrap_or(account.start);
            if mood != Mood::Lagging || written.elapsed() >= LAG {
                listing.push(Ok(ObjectMeta {
                    last_modified: (UNIX_EPOCH + EPOCH + (written - account.start)).into(),
                    ..object
                }));
            }
        }
        if mood == Mood::Cut {
            listing.truncate(listing.len() / 2);
            listing.push(Err(failure()));
        }
        listing
    }

    /// A marker that is gone cannot be told from an unmounted disk, which takes an operator and is
    /// no part of rot.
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
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        {
            let bytes = Bytes::from(payload.clone());
            let start = Bytes::copy_from_slice(&bytes[..bytes.len().min(1024)]);
            let mut account = self.account.lock();
            account.sent.push((path.clone(), start));
            account.requests.puts += 1;
        }
        let put = async {
            match self.mood() {
                Mood::ReadOnly | Mood::Throttled => return Err(forbidden(path)),
                Mood::Refusing(folder) if path.as_ref().starts_with(folder) => {
                    return Err(forbidden(path));
                }
                Mood::Tearing(folder) if path.as_ref().starts_with(folder) => {
                    let half = Bytes::from(payload.clone()).slice(..payload.content_length() / 2);
                    return self
                        .objects
                        .put(path, half.into())
                        .await
                        .and(Err(failure()));
                }
                Mood::Dropping(folder) if path.as_ref().starts_with(folder) => {
                    return InMemory::new().put(path, payload).await;
                }
                _ => {}
            }
            let capacity = self.account.lock().capacity;
            if let Some(capacity) = capacity
                && self.size().await + payload.content_length() as u64 > capacity
            {
                return Err(Error::Generic {
                    store: "faulty",
                    source: "507 Insufficient Storage".into(),
                });
            }
            self.account
                .lock()
                .written
                .insert(path.clone(), Instant::now());
            let result = self.objects.put_opts(path, payload, options).await;
            self.rot(path).await;
            result
        };
        self.serve(put).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.account.lock().requests.gets += 1;
        if self.mood() == Mood::Throttled && path.parts().count() > 1 {
            return self.serve(async { Err(failure()) }).await;
        }
        self.rot(path).await;
        self.serve(self.objects.get_opts(path, options)).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        let delete = move |path: Path| {
            let this = this.clone();
            async move {
                if matches!(this.mood(), Mood::ReadOnly | Mood::Undeleting) {
                    return Err(forbidden(&path));
                }
                this.serve(this.objects.delete(&path)).await.map(|()| path)
            }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let this = self.clone();
        let prefix = prefix.cloned();
        self.account.lock().requests.lists += 1;
        stream::once(async move {
            this.serve(async { Ok(stream::iter(this.listing(prefix.as_ref()).await)) })
                .await
        })
        .try_flatten()
        .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.serve(self.objects.list_with_delimiter(prefix)).await
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        panic!("the engine may assume only put, get, list and delete")
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        panic!("the engine may assume only put, get, list and delete")
    }
}
