//! Carries a plan out, several files at a time, and reports on it.

use std::{
    env,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use http::Method;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::{fs::File, io};

use super::{
    Options, blocking,
    cache::Cache,
    complain,
    download::download,
    gateway::Gateway,
    location::Address,
    pipe,
    plan::{Action, Plan, Task},
    printable,
    retry::GaveUp,
    scan::Scanner,
    upload::upload,
};
use crate::cli::output::{count, print, size};

/// What the transfers of one command share.
pub struct Session {
    pub gateway: Gateway,
    pub scanner: Scanner,
    pub cache: Cache,
}

/// One file's part of the progress bar.
pub struct Meter {
    bar: ProgressBar,
    reached: AtomicU64,
}

impl Meter {
    /// A retry goes over the same bytes, and does not count them again.
    pub fn reach(&self, position: u64) {
        self.bar.inc(position.saturating_sub(self.reached.fetch_max(position, Relaxed)));
    }
}

/// What `--json` prints.
#[derive(Default, Serialize)]
struct Summary {
    copied: u64,
    deleted: u64,
    unchanged: u64,
    failed: u64,
    /// The size of what was copied.
    bytes: u64,
    /// Bodies of requests and responses, chunk lists included.
    sent_bytes: u64,
    received_bytes: u64,
}

impl Session {
    pub(super) async fn open(options: &Options) -> Result<Arc<Self>> {
        let gateway = Gateway::connect(&options.connection).await?;
        let scanner = Scanner::new(&gateway.get("/chunking", &[]).await?)?;
        let cache = match (options.cache_size.as_u64(), &options.connection.cache_dir) {
            (limit, _) if limit == 0 || options.dry_run => Cache::default(),
            (limit, Some(folder)) => Cache::open(folder, limit)?,
            (limit, None) => default_cache(limit).unwrap_or_else(|error| {
                complain(&format!("going on without a cache: {error:#}"));
                Cache::default()
            }),
        };
        Ok(Arc::new(Self { gateway, scanner, cache }))
    }

    pub(super) async fn run(self: Arc<Self>, plan: Plan, options: &Options, json: bool) -> Result<()> {
        let Plan { copies, deletions, unchanged, skipped, faults } = plan;
        for path in skipped.iter().filter(|_| !options.quiet) {
            complain(&format!("skipping {}, which is a link or a special file", path.display()));
        }
        faults.iter().for_each(|fault| complain(&format!("{fault:#}")));
        let mut summary = Summary { unchanged, failed: faults.len() as u64, ..Summary::default() };

        let bar =
            if options.quiet { ProgressBar::hidden() } else { progress(copies.iter().map(|task| task.size).sum()) };
        summary.copied = self.perform_all(copies, options, json, &bar, &mut summary).await;
        // A file that could not be read or copied may be just what the destination's extra one was renamed to.
        let withheld = summary.failed > 0 && !deletions.is_empty();
        if !withheld {
            summary.deleted = self.perform_all(deletions, options, json, &bar, &mut summary).await;
        }
        bar.finish_and_clear();

        (summary.sent_bytes, summary.received_bytes) =
            (self.gateway.sent.load(Relaxed), self.gateway.received.load(Relaxed));
        if json {
            print(&serde_json::to_string_pretty(&summary)?)?;
        } else if !options.quiet {
            let Summary { copied, deleted, unchanged, bytes, sent_bytes, received_bytes, .. } = summary;
            let [bytes, sent, received] = [bytes, sent_bytes, received_bytes].map(size);
            let counts = format!("{copied} copied ({bytes}), {deleted} deleted, {unchanged} unchanged");
            let end = if options.dry_run {
                "a dry run, so nothing was done".into()
            } else {
                format!("{sent} sent, {received} received")
            };
            print(&format!("{counts}; {end}"))?;
        }
        ensure!(
            summary.failed == 0,
            "{} failed{}",
            count(summary.failed, "file"),
            if withheld { ", so nothing was deleted" } else { "" }
        );
        Ok(())
    }

    /// Returns how many succeeded.
    async fn perform_all(
        self: &Arc<Self>,
        tasks: Vec<Task>,
        options: &Options,
        json: bool,
        bar: &ProgressBar,
        summary: &mut Summary,
    ) -> u64 {
        let (total, mut succeeded) = (tasks.len() as u64, 0);
        let running = stream::iter(tasks).map(async |Task { action, label, size }| {
            let meter = Arc::new(Meter { bar: bar.clone(), reached: AtomicU64::new(0) });
            bar.set_message(printable(&label));
            let outcome = if options.dry_run { Ok(()) } else { self.clone().perform(action, meter.clone()).await };
            meter.reach(size);
            (outcome, label, meter.reached.load(Relaxed))
        });
        let mut running = std::pin::pin!(running.buffer_unordered(options.jobs.into()));
        while let Some((outcome, label, size)) = running.next().await {
            match outcome {
                Ok(()) => {
                    (succeeded, summary.bytes) = (succeeded + 1, summary.bytes + size);
                    if !(options.quiet || json) {
                        let _ = bar.suspend(|| print(&printable(&label)));
                    }
                }
                Err(error) => {
                    bar.suspend(|| complain(&format!("{label}: {error:#}")));
                    if error.is::<GaveUp>() {
                        break;
                    }
                }
            }
        }
        summary.failed += total - succeeded;
        succeeded
    }

    async fn perform(self: Arc<Self>, action: Action, meter: Arc<Meter>) -> Result<()> {
        let gateway = &self.gateway;
        match action {
            Action::Upload(path, to) => upload(self, &path, to, meter).await,
            Action::Download(from, target) => download(self, &from, &target, meter).await,
            Action::Copy(Address { bucket, key }, to) => {
                let put = gateway.request(Method::PUT, &to.route("objects")).header("content-length", 0);
                gateway.call(put.query(&[("copy_from", format!("{bucket}/{key}"))])).await.map(drop)
            }
            Action::PipeIn(None, to) => pipe::upload(self, io::stdin(), &to, meter).await,
            Action::PipeIn(Some(path), to) => pipe::upload(self, File::open(path).await?, &to, meter).await,
            Action::PipeOut(from, object, None) => pipe::download(&self, &from, &object, io::stdout(), &meter).await,
            Action::PipeOut(from, object, Some(path)) => {
                pipe::download(&self, &from, &object, File::options().write(true).open(path).await?, &meter).await
            }
            Action::DeleteObject(object) => {
                gateway.call(gateway.request(Method::DELETE, &object.route("objects"))).await.map(drop)
            }
            Action::DeleteFile(target) => blocking(move || target.remove()).await,
        }
    }
}

fn default_cache(limit: u64) -> Result<Cache> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    Cache::open(&base.context("HOME is not set")?.join("strew"), limit)
}

/// It shows only on a terminal.
fn progress(bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{spinner} {wide_msg}\n{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
    );
    let bar = ProgressBar::new(bytes).with_style(style.expect("the template is valid"));
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}
