//! Where log events go, and which ones.

use std::io::{IsTerminal, stderr};

use tracing::{Level, Metadata};
use tracing_subscriber::{
    filter::{LevelFilter, Targets, filter_fn},
    fmt,
    prelude::*,
};

use super::log_queue::{FlushGuard, LogQueue};

/// Logs to standard error: as text on a terminal, and elsewhere as one JSON object a line.
/// `RUST_LOG` sets the level.
///
/// Drop the result before the process ends, or its last lines may be lost.
pub fn init_logging() -> FlushGuard {
    let wanted = std::env::var("RUST_LOG")
        .ok()
        .filter(|text| !text.is_empty())
        .map(|text| text.parse::<Targets>());
    let (targets, mistake) = match wanted {
        Some(Ok(targets)) => (targets, None),
        other => (
            Targets::new().with_default(LevelFilter::INFO),
            other.and_then(Result::err),
        ),
    };
    let queue = LogQueue::start(stderr());
    let format = fmt::layer().with_writer(queue.clone());
    let format = if stderr().is_terminal() {
        format.with_target(false).boxed()
    } else {
        format
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed()
    };
    tracing_subscriber::registry()
        .with(format)
        .with(targets)
        .with(filter_fn(is_free_of_secrets))
        .init();
    if let Some(mistake) = mistake {
        tracing::warn!("RUST_LOG is ignored: {mistake}");
    }
    FlushGuard(queue)
}

/// Filters out the events of libraries that may hold secrets, whatever `RUST_LOG` says. At verbose
/// levels libraries log whole requests, signatures and tokens included, and `s3s` logs parts of
/// them at every level.
fn is_free_of_secrets(event: &Metadata<'_>) -> bool {
    let target = event.target();
    target.starts_with("strew") || (*event.level() <= Level::WARN && !target.starts_with("s3s"))
}
