//! Request ids and request metrics. Labels are routes, never paths, so clients cannot add series.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use metrics::{Counter, Histogram};
use parking_lot::RwLock;

use crate::ErrorKind;

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_REQUEST_ID_BYTES: usize = 128;

struct Series {
    status: StatusCode,
    method: &'static str,
    route: String,
    requests: Counter,
    duration: Histogram,
}

pub(super) struct Observer {
    next_id: AtomicU64,
    /// Looking a metric up by its labels allocates and hashes; a port has a few dozen series at most.
    series: RwLock<Vec<Series>>,
}

impl Observer {
    pub(super) fn new() -> Self {
        Self { next_id: AtomicU64::new(rand::random()), series: RwLock::default() }
    }

    /// The id that a gateway or the client gave the request, if it is plain; otherwise a new one.
    pub(super) fn request_id(&self, headers: &HeaderMap) -> HeaderValue {
        let is_plain = |id: &&HeaderValue| {
            (1..=MAX_REQUEST_ID_BYTES).contains(&id.len())
                && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=/+".contains(byte))
        };
        let generate = || HeaderValue::from(self.next_id.fetch_add(1, Ordering::Relaxed));
        headers.get(REQUEST_ID).filter(is_plain).cloned().unwrap_or_else(generate)
    }

    pub(super) fn record(&self, method: &Method, route: &str, status: StatusCode, elapsed: Duration) {
        const METHODS: [&str; 7] = ["POST", "GET", "PUT", "DELETE", "HEAD", "OPTIONS", "PATCH"];
        let method = METHODS.into_iter().find(|known| method == known).unwrap_or("other");
        let record = |series: &Series| {
            series.requests.increment(1);
            series.duration.record(elapsed);
        };
        if let Some(series) =
            self.series.read().iter().find(|it| (it.status, it.method, &*it.route) == (status, method, route))
        {
            return record(series);
        }
        let labels =
            [("method", method.to_owned()), ("route", route.to_owned()), ("status", status.as_str().to_owned())];
        let requests = metrics::counter!("hvdf_http_requests_total", &labels[..]);
        let duration = metrics::histogram!("hvdf_http_request_duration_seconds", &labels[..2]);
        let series = Series { status, method, route: route.to_owned(), requests, duration };
        record(&series);
        self.series.write().push(series);
    }
}

pub(super) fn count_error(kind: ErrorKind) {
    metrics::counter!("hvdf_http_errors_total", "type" => kind.name()).increment(1);
}

pub(super) fn report_slow_reader(peer: SocketAddr, path: &str) {
    tracing::warn!(%peer, path, "an answer was cut off, because its client stalled or trickled (limits.client_timeout)");
    metrics::counter!("hvdf_http_slow_readers_total").increment(1);
}
