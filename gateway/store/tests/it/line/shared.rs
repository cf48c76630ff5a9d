//! One line that all backends share, and a store behind it.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::{path::Path, *};
use strew_store::{Bucket, Store};
use tokio::time::{Instant, sleep, sleep_until};

use crate::rig::Rig;

pub const MB: u64 = 1_000_000;
pub const MIB: usize = 1 << 20;
/// The line carries this much of one request before it turns to the next.
const TURN: u64 = 32 << 10;

/// One direction of the line. The requests on it share it equally.
#[derive(Debug)]
pub struct Wire {
    /// 0 for a line that takes no time.
    bytes_per_s: AtomicU64,
    carried: AtomicU64,
    free_at: parking_lot::Mutex<Instant>,
}

impl Wire {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            bytes_per_s: 0.into(),
            carried: 0.into(),
            free_at: Instant::now().into(),
        })
    }

    pub fn set_speed(&self, bytes_per_s: u64) {
        self.bytes_per_s.store(bytes_per_s, SeqCst);
    }

    /// The bytes since the last call, those of abandoned requests included.
    pub fn take_carried(&self) -> u64 {
        self.carried.swap(0, SeqCst)
    }

    async fn carry(&self, mut bytes: u64) {
        while bytes > 0 {
            let speed = self.bytes_per_s.load(SeqCst);
            // A turn lasts several of the clock's milliseconds, however fast the line.
            let turn = bytes.min(TURN.max(speed / 200));
            self.carried.fetch_add(turn, SeqCst);
            bytes -= turn;
            if speed > 0 {
                let time = Duration::from_secs_f64(turn as f64 / speed as f64);
                let start = Instant::now() - Duration::from_millis(1);
                let end = start.max(*self.free_at.lock()) + time;
                *self.free_at.lock() = end;
                sleep_until(end).await;
            }
        }
    }
}

/// A backend at the far end of the line.
#[derive(Debug)]
pub struct Far {
    inner: Arc<dyn ObjectStore>,
    up: Arc<Wire>,
    down: Arc<Wire>,
    pub round_trip_ms: AtomicU64,
    /// Requests for data packs.
    pub gets: AtomicU64,
    pub puts: AtomicU64,
}

impl Far {
    async fn travel(&self, counter: &AtomicU64, path: &Path) {
        counter.fetch_add(path.as_ref().starts_with("packs/").into(), SeqCst);
        sleep(Duration::from_millis(self.round_trip_ms.load(SeqCst))).await;
    }
}

impl fmt::Display for Far {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("far")
    }
}

#[async_trait]
impl ObjectStore for Far {
    async fn put_opts(&self, path: &Path, body: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.travel(&self.puts, path).await;
        self.up.carry(body.content_length() as u64).await;
        self.inner.put_opts(path, body, how).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.travel(&self.gets, path).await;
        // The request itself has to get through the uplink.
        self.up.carry(200).await;
        let is_head = options.head;
        let answer = self.inner.get_opts(path, options).await?;
        if !is_head {
            self.down.carry(answer.range.end - answer.range.start).await;
        }
        Ok(answer)
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

/// A store with chunks of the default size, whose backends are 60 ms away.
pub struct Site {
    pub rig: Rig,
    pub store: Store,
    pub bucket: Bucket,
    pub up: Arc<Wire>,
    pub down: Arc<Wire>,
    pub backends: Vec<Arc<Far>>,
}

impl Site {
    pub async fn new(k: usize, n: usize) -> Self {
        Self::of(Rig::new(1, k, n)).await
    }

    pub async fn of(mut rig: Rig) -> Self {
        rig.options.chunk_size = 64 << 10;
        let up = Wire::new();
        let down = Wire::new();
        let mut backends = Vec::new();
        for backend in &mut rig.options.pool.backends {
            let far = Arc::new(Far {
                inner: backend.store.clone(),
                up: up.clone(),
                down: down.clone(),
                round_trip_ms: 60.into(),
                gets: 0.into(),
                puts: 0.into(),
            });
            backend.store = far.clone();
            backends.push(far);
        }
        let (store, bucket) = rig.init().await;
        up.take_carried();
        Self {
            rig,
            store,
            bucket,
            up,
            down,
            backends,
        }
    }

    /// The GETs for data at the backend that has had the most, since the last call.
    pub fn take_gets(&self) -> u64 {
        let gets = self.backends.iter().map(|it| it.gets.swap(0, SeqCst));
        gets.max().unwrap()
    }

    /// Fails if a backend is down or marked as slow, or if the catalog says that a share is missing.
    pub async fn assert_sound(&self) {
        for backend in self.store.status().await.unwrap().backends {
            assert!(backend.up && backend.problem.is_none(), "{backend:?}");
        }
        assert_eq!(self.incomplete_packs(), 0);
    }

    pub fn incomplete_packs(&self) -> i64 {
        let query = "SELECT count(*) FROM packs WHERE missing != 0";
        let catalog = self.rig.catalog();
        catalog.query_row(query, [], |row| row.get(0)).unwrap()
    }
}
