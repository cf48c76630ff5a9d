//! Renders the engine's state as metrics. Each scrape uses a new recorder, so the series of a
//! removed backend disappear.

use metrics::{Label, counter, describe_counter, describe_gauge, gauge, with_local_recorder};
use metrics_exporter_prometheus::PrometheusBuilder;
use strew_store::{BackendStatus, JobStatus, Status, Traffic};

/// `status` is `None` if the catalog did not answer. The traffic counters are rendered all the
/// same.
pub fn render(healthy: bool, status: Option<&Status>, traffic: Traffic) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    with_local_recorder(&recorder, || {
        let version = Labels::one("version", env!("CARGO_PKG_VERSION"));
        version.gauge(
            "strew_build_info",
            "Always 1; the label gives the version.",
            1.,
        );
        Labels::NONE.gauge(
            "strew_healthy",
            "Whether requests can be served.",
            f64::from(healthy),
        );
        record_traffic(traffic);
        if let Some(status) = status {
            record_store(status);
            status.backends.iter().for_each(record_backend);
            status.jobs.iter().for_each(record_job);
        }
    });
    recorder.handle().render()
}

fn record_traffic(traffic: Traffic) {
    for (name, help, value) in [
        (
            "strew_uploaded_bytes_total",
            "Bytes that uploads brought.",
            traffic.bytes_in,
        ),
        (
            "strew_uploaded_duplicate_bytes_total",
            "Uploaded bytes that were stored already.",
            traffic.bytes_deduplicated,
        ),
        (
            "strew_downloaded_bytes_total",
            "Bytes that reads delivered.",
            traffic.bytes_out,
        ),
        (
            "strew_cache_hits_total",
            "Chunks found in the cache.",
            traffic.cache_hits,
        ),
        (
            "strew_cache_misses_total",
            "Chunks not found in the cache.",
            traffic.cache_misses,
        ),
    ] {
        Labels::NONE.counter(name, help, value);
    }
}

fn record_store(status: &Status) {
    let help = "Backends that can still be lost; negative while some data cannot be read.";
    Labels::NONE.gauge(
        "strew_survivable_losses",
        help,
        status.survivable_losses as f64,
    );
    Labels::NONE.gauge(
        "strew_survivable_domain_losses",
        "Whole providers or disks that can still be lost.",
        status.survivable_domain_losses as f64,
    );
    Labels::NONE.amounts([
        (
            "strew_usable_bytes",
            "Bytes that the pool holds in all.",
            status.room.configured.usable_bytes,
        ),
        (
            "strew_shares_needed",
            "Shares that a read needs.",
            Some(status.needed as u64),
        ),
        (
            "strew_write_quorum",
            "Shares that a write must store.",
            Some(status.write_quorum as u64),
        ),
        (
            "strew_objects",
            "Versions of objects.",
            Some(status.objects),
        ),
        (
            "strew_logical_bytes",
            "Bytes of all versions.",
            Some(status.logical_bytes),
        ),
        (
            "strew_deduplicated_bytes",
            "Bytes of distinct chunks.",
            Some(status.deduplicated_bytes),
        ),
        (
            "strew_compressed_bytes",
            "Bytes of distinct chunks, compressed.",
            Some(status.compressed_bytes),
        ),
        (
            "strew_stored_bytes",
            "Bytes of all shares at all backends.",
            Some(status.stored_bytes),
        ),
        (
            "strew_free_bytes",
            "Bytes that can still be written.",
            status.free_bytes,
        ),
        (
            "strew_cache_bytes",
            "Bytes in the chunk cache.",
            Some(status.cache_bytes),
        ),
        ("strew_packs", "All packs.", Some(status.packs)),
        (
            "strew_packs_needing_repair",
            "Packs that lack a share.",
            Some(status.packs_needing_repair),
        ),
        (
            "strew_packs_needing_rebalance",
            "Packs not laid out as configured.",
            Some(status.packs_needing_rebalance),
        ),
        (
            "strew_packs_lost",
            "Packs with too few good shares to be read.",
            Some(status.packs_lost),
        ),
        (
            "strew_quarantined_bytes",
            "Bytes that nothing proves to be garbage.",
            Some(status.quarantined_bytes),
        ),
        (
            "strew_set_aside",
            "Whether a history is set aside.",
            Some(status.set_aside.is_some().into()),
        ),
        (
            "strew_catalog_damaged",
            "Whether a check found the catalog damaged.",
            Some(status.catalog_damage.is_some().into()),
        ),
    ]);
}

fn record_backend(backend: &BackendStatus) {
    let labels = Labels::one("backend", &backend.name);
    labels.gauge(
        "strew_backend_latency_seconds",
        "Recent time of a small read.",
        backend.latency_ms / 1e3,
    );
    labels.amounts([
        (
            "strew_backend_up",
            "Whether the backend answers, with the right marker.",
            Some(backend.up.into()),
        ),
        (
            "strew_backend_retired",
            "Whether the backend is only read.",
            Some(backend.retired.into()),
        ),
        (
            "strew_backend_used_bytes",
            "Bytes at the backend.",
            Some(backend.used_bytes),
        ),
        (
            "strew_backend_free_bytes",
            "Bytes that its quota or disk has left.",
            backend.free_bytes,
        ),
        (
            "strew_backend_missing_shares",
            "Shares that it should have and has not.",
            Some(backend.missing_shares),
        ),
    ]);
    let traffic = backend.traffic;
    for (name, help, value) in [
        (
            "strew_backend_reads_total",
            "Read requests to the backend.",
            traffic.reads,
        ),
        (
            "strew_backend_writes_total",
            "Write requests to the backend.",
            traffic.writes,
        ),
        (
            "strew_backend_read_bytes_total",
            "Bytes read from the backend.",
            traffic.bytes_read,
        ),
        (
            "strew_backend_written_bytes_total",
            "Bytes written to the backend.",
            traffic.bytes_written,
        ),
        (
            "strew_backend_errors_total",
            "Requests to the backend that failed.",
            traffic.errors,
        ),
        (
            "strew_backend_bad_shares_total",
            "Shares that were missing or damaged when read.",
            traffic.bad_shares,
        ),
    ] {
        labels.counter(name, help, value);
    }
}

fn record_job(job: &JobStatus) {
    let name = serde_json::to_value(job.job).unwrap_or_default();
    // Prometheus reserves the label `job` for the scrape's own name.
    Labels::one("task", name.as_str().unwrap_or_default()).amounts([
        (
            "strew_upkeep_running",
            "Whether the job is running, in any process.",
            Some(job.running.into()),
        ),
        (
            "strew_upkeep_clean",
            "Whether its last run found nothing amiss.",
            job.finished.map(|_| job.clean.into()),
        ),
        (
            "strew_upkeep_finished_timestamp_seconds",
            "When it last ended.",
            job.finished.map(|at| at as u64 / 1000),
        ),
    ]);
}

/// Records series with these labels, and their help, to the local recorder.
struct Labels(Vec<Label>);

impl Labels {
    const NONE: Self = Self(Vec::new());

    fn one(name: &'static str, value: &str) -> Self {
        Self(vec![Label::new(name, value.to_owned())])
    }

    fn gauge(&self, name: &'static str, help: &'static str, value: f64) {
        describe_gauge!(name, help);
        gauge!(name, self.0.iter()).set(value);
    }

    /// Records gauges of whole numbers. A gauge without a value is left out, since zero would read
    /// as "full" or "never".
    fn amounts<const N: usize>(&self, rows: [(&'static str, &'static str, Option<u64>); N]) {
        for (name, help, value) in rows {
            if let Some(value) = value {
                self.gauge(name, help, value as f64);
            }
        }
    }

    fn counter(&self, name: &'static str, help: &'static str, value: u64) {
        describe_counter!(name, help);
        counter!(name, self.0.iter()).absolute(value);
    }
}
