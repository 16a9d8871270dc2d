//! Collects the process's metrics for Prometheus. A histogram's buckets follow from the unit in its name.

use std::sync::OnceLock;
use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge};
use metrics_exporter_prometheus::{BuildError, Matcher, PrometheusBuilder, PrometheusHandle};

const SECONDS: [f64; 17] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 5., 10., 30., 60., 300.];
const BYTES: [f64; 10] =
    [256., 1024., 4096., 16_384., 65_536., 262_144., 1_048_576., 4_194_304., 16_777_216., 67_108_864.];
const COUNTS: [f64; 11] = [1., 3., 10., 30., 100., 300., 1_000., 3_000., 10_000., 30_000., 100_000.];
/// Histograms keep every value until upkeep folds it in, also when nobody scrapes.
const UPKEEP_PERIOD: Duration = Duration::from_secs(2);

static RECORDER: OnceLock<Option<PrometheusHandle>> = OnceLock::new();

/// Starts recording, unless the program has a recorder of its own. Call it before any service starts.
pub fn init_metrics() {
    RECORDER.get_or_init(|| {
        let handle = install().ok()?;
        let upkeep = handle.clone();
        let keep_up = move || {
            loop {
                std::thread::sleep(UPKEEP_PERIOD);
                upkeep.run_upkeep();
            }
        };
        std::thread::Builder::new().name("metrics".into()).spawn(keep_up).ok()?;
        Some(handle)
    });
    describe_counter!("hvdf_http_requests_total", "Requests answered, by method, route and status.");
    describe_counter!("hvdf_http_errors_total", "Error answers, by their _errorType.");
    describe_histogram!("hvdf_http_request_duration_seconds", "Time from a request's headers to its answer's headers.");
    describe_gauge!("hvdf_http_open_connections", "Connections open on both ports.");
    describe_counter!("hvdf_http_slow_readers_total", "Answers cut off because their client stalled or trickled.");
    counter!("hvdf_http_slow_readers_total").increment(0);
    describe_counter!("hvdf_log_dropped_lines_total", "Log lines lost because an appender was too slow or failed.");
    describe_gauge!("hvdf_health_check_up", "1 if the check passed when it last ran, which it does after each scrape.");
    describe_gauge!("process_resident_memory_bytes", "Memory that the process holds.");
    describe_gauge!("hvdf_build_info", "Always 1; the label has the version.");
    gauge!("hvdf_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
}

fn install() -> Result<PrometheusHandle, BuildError> {
    PrometheusBuilder::new()
        .set_buckets(&COUNTS)?
        .set_buckets_for_metric(Matcher::Suffix("_seconds".into()), &SECONDS)?
        .set_buckets_for_metric(Matcher::Suffix("_bytes".into()), &BYTES)?
        .install_recorder()
}

pub(crate) fn render() -> Option<String> {
    if let Some(bytes) = resident_bytes() {
        gauge!("process_resident_memory_bytes").set(bytes);
    }
    Some(RECORDER.get()?.as_ref()?.render())
}

/// Only Linux tells.
fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: f64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.)
}
