//! Counts and times requests. No label's value comes from a client, so the number of series is
//! bounded.

use std::{collections::BTreeMap, sync::LazyLock, time::Duration};

use metrics::{
    Counter, Histogram, counter, describe_counter, describe_histogram, histogram,
    with_local_recorder,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use parking_lot::RwLock;

const REQUESTS: &str = "strew_requests_total";
const DURATION: &str = "strew_request_duration_seconds";
const BROKEN: &str = "strew_broken_responses_total";

const DURATION_BUCKETS: [f64; 14] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 10., 30., 120.,
];

static RECORDER: LazyLock<PrometheusRecorder> = LazyLock::new(|| {
    let recorder = PrometheusBuilder::new()
        .set_buckets(&DURATION_BUCKETS)
        .expect("there are buckets")
        .build_recorder();
    with_local_recorder(&recorder, || {
        describe_counter!(REQUESTS, "Requests that have ended.");
        describe_histogram!(DURATION, "Time from a request's headers to its response's.");
        describe_counter!(BROKEN, "Responses whose body the gateway could not finish.");
        counter!(BROKEN).absolute(0);
    });
    recorder
});

/// The recorder's handles by API, method and status, which spares each request building and hashing
/// its labels.
static SERIES: RwLock<BTreeMap<(Api, &str, u16), Series>> = RwLock::new(BTreeMap::new());

struct Series {
    count: Counter,
    duration: Histogram,
}

/// The front door that a path leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Api {
    S3,
    Rest,
    /// Health, metrics and the console's files.
    Other,
}

impl Api {
    pub fn of(path: &str) -> Self {
        match path.strip_prefix("/_strew/") {
            None => Self::S3,
            Some(rest) if rest.starts_with("v1/") => Self::Rest,
            Some(_) => Self::Other,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::S3 => "s3",
            Self::Rest => "rest",
            Self::Other => "other",
        }
    }
}

pub fn record(api: Api, method: &'static str, status: u16, wait: Duration) {
    let add = |series: &Series| {
        series.count.increment(1);
        series.duration.record(wait);
    };
    if let Some(series) = SERIES.read().get(&(api, method, status)) {
        return add(series);
    }
    let series = with_local_recorder(&*RECORDER, || Series {
        count: counter!(
            REQUESTS,
            "api" => api.label(),
            "method" => method,
            "status" => status.to_string()
        ),
        duration: histogram!(DURATION, "api" => api.label(), "method" => method),
    });
    add(&series);
    SERIES.write().insert((api, method, status), series);
}

pub fn record_broken_response() {
    with_local_recorder(&*RECORDER, || counter!(BROKEN).increment(1));
}

/// Periodically sorts the recorded durations into histogram buckets. The recorder keeps every
/// duration until then, so without this its memory would grow for as long as nobody scrapes.
pub async fn compact_forever() {
    loop {
        tokio::time::sleep(Duration::from_secs(5)).await;
        RECORDER.handle().run_upkeep();
    }
}

pub fn render() -> String {
    RECORDER.handle().render()
}
