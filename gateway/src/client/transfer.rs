//! Carries a plan out, several files at a time, and reports on it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, ensure};
use futures::{StreamExt, stream};
use http::Method;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::{fs::File, io};

use super::{
    blocking::blocking,
    download::download,
    errors::GaveUp,
    location::Address,
    options::Options,
    pipe,
    plan::{Action, Plan, Task},
    session::{FileProgress, Session},
    upload::upload,
};
use crate::terminal::{count, print, print_error, printable, size};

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

pub async fn run(session: &Arc<Session>, plan: Plan, options: &Options, json: bool) -> Result<()> {
    let Plan {
        copies,
        deletions,
        unchanged,
        skipped,
        faults,
    } = plan;
    for path in skipped.iter().filter(|_| !options.quiet) {
        print_error(&format!(
            "skipping {}, which is a link or a special file",
            path.display()
        ));
    }
    faults
        .iter()
        .for_each(|fault| print_error(&format!("{fault:#}")));
    let mut summary = Summary {
        unchanged,
        failed: faults.len() as u64,
        ..Summary::default()
    };

    let bar = if options.quiet {
        ProgressBar::hidden()
    } else {
        progress_bar(copies.iter().map(|task| task.size).sum())
    };
    summary.copied = perform_all(session, copies, options, json, &bar, &mut summary).await;
    // Nothing is deleted after a failure. The file that failed may be a renamed one, whose only
    // other copy would be deleted.
    let withheld = summary.failed > 0 && !deletions.is_empty();
    if !withheld {
        summary.deleted = perform_all(session, deletions, options, json, &bar, &mut summary).await;
    }
    bar.finish_and_clear();

    summary.sent_bytes = session.gateway.sent.load(Relaxed);
    summary.received_bytes = session.gateway.received.load(Relaxed);
    if json {
        print(&serde_json::to_string_pretty(&summary)?)?;
    } else if !options.quiet {
        let Summary {
            copied,
            deleted,
            unchanged,
            bytes,
            sent_bytes,
            received_bytes,
            ..
        } = summary;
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
        if withheld {
            ", so nothing was deleted"
        } else {
            ""
        }
    );
    Ok(())
}

/// Returns how many succeeded.
async fn perform_all(
    session: &Arc<Session>,
    tasks: Vec<Task>,
    options: &Options,
    json: bool,
    bar: &ProgressBar,
    summary: &mut Summary,
) -> u64 {
    let total = tasks.len() as u64;
    let mut succeeded = 0;
    let running = stream::iter(tasks).map(
        async |Task {
                   action,
                   label,
                   size,
               }| {
            let progress = Arc::new(FileProgress::new(bar.clone()));
            bar.set_message(printable(&label));
            let outcome = if options.dry_run {
                Ok(())
            } else {
                perform(session.clone(), action, progress.clone()).await
            };
            progress.advance_to(size);
            (outcome, label, progress.reached())
        },
    );
    let mut running = std::pin::pin!(running.buffer_unordered(options.jobs.into()));
    while let Some((outcome, label, size)) = running.next().await {
        match outcome {
            Ok(()) => {
                succeeded += 1;
                summary.bytes += size;
                if !(options.quiet || json) {
                    let _ = bar.suspend(|| print(&printable(&label)));
                }
            }
            Err(error) => {
                bar.suspend(|| print_error(&format!("{label}: {error:#}")));
                if error.is::<GaveUp>() {
                    break;
                }
            }
        }
    }
    summary.failed += total - succeeded;
    succeeded
}

async fn perform(session: Arc<Session>, action: Action, progress: Arc<FileProgress>) -> Result<()> {
    let gateway = &session.gateway;
    match action {
        Action::Upload(path, to) => upload(session, &path, to, progress).await,
        Action::Download(from, target) => download(session, &from, &target, progress).await,
        Action::Copy(Address { bucket, key }, to) => {
            let put = gateway
                .request(Method::PUT, &to.route("objects"))
                .header("content-length", 0);
            gateway
                .call(put.query(&[("copy_from", format!("{bucket}/{key}"))]))
                .await
                .map(drop)
        }
        Action::PipeIn(None, to) => pipe::upload(session, io::stdin(), &to, progress).await,
        Action::PipeIn(Some(path), to) => {
            pipe::upload(session, File::open(path).await?, &to, progress).await
        }
        Action::PipeOut(from, object, None) => {
            pipe::download(&session, &from, &object, io::stdout(), &progress).await
        }
        Action::PipeOut(from, object, Some(path)) => {
            pipe::download(
                &session,
                &from,
                &object,
                File::options().write(true).open(path).await?,
                &progress,
            )
            .await
        }
        Action::DeleteObject(object) => gateway
            .call(gateway.request(Method::DELETE, &object.route("objects")))
            .await
            .map(drop),
        Action::DeleteFile(target) => blocking(move || target.remove()).await,
    }
}

/// A progress bar over `bytes`, which is drawn only on a terminal.
fn progress_bar(bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{spinner} {wide_msg}\n{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
    );
    let bar = ProgressBar::new(bytes).with_style(style.expect("the template is valid"));
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}
