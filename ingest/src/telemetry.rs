//! Ingest's metrics. They are recorded once a request, through handles that are looked up once.

use std::time::Duration;

use hvdf_runtime::{ApiError, ErrorKind};
use metrics::{Counter, Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

const ACCEPTED: &str = "hvdf_ingest_samples_accepted_total";
const REFUSED: &str = "hvdf_ingest_samples_refused_total";
const PUBLISHED_BYTES: &str = "hvdf_ingest_published_bytes_total";
const BATCH: &str = "hvdf_ingest_batch_samples";
const PUBLISH_TIME: &str = "hvdf_ingest_publish_duration_seconds";
const IN_FLIGHT: &str = "hvdf_ingest_in_flight_bytes";

pub(crate) struct Telemetry {
    accepted: Counter,
    published_bytes: Counter,
    batch: Histogram,
    publish_time: Histogram,
}

impl Telemetry {
    pub(crate) fn new() -> Self {
        describe_counter!(ACCEPTED, "Samples that Kafka has acknowledged.");
        describe_counter!(REFUSED, "Samples that were refused, by error type. An unread body counts as one.");
        describe_counter!(PUBLISHED_BYTES, "The size of accepted samples as BSON.");
        describe_histogram!(BATCH, "Samples in an accepted request.");
        describe_histogram!(PUBLISH_TIME, "The time from a parsed request to Kafka's acknowledgement.");
        describe_gauge!(IN_FLIGHT, "What requests hold of ingest.in_flight_mib.");
        Self {
            accepted: counter!(ACCEPTED),
            published_bytes: counter!(PUBLISHED_BYTES),
            batch: histogram!(BATCH),
            publish_time: histogram!(PUBLISH_TIME),
        }
    }

    pub(crate) fn accepted(&self, samples: usize, bytes: usize, publish_time: Duration) {
        self.accepted.increment(samples as u64);
        self.published_bytes.increment(bytes as u64);
        self.batch.record(samples as f64);
        self.publish_time.record(publish_time);
    }
}

pub(crate) fn refused(samples: usize, error: ApiError) -> ApiError {
    count_refused(samples.max(1), error.kind());
    error
}

pub(crate) fn count_refused(samples: usize, kind: ErrorKind) {
    counter!(REFUSED, "reason" => kind.name()).increment(samples as u64);
}

pub(crate) fn in_flight(bytes: usize) {
    gauge!(IN_FLIGHT).set(bytes as f64);
}
