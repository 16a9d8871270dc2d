//! Runs health checks side by side, under a time limit.
//!
//! Anybody may ask, so a check runs at most once at a time: those who ask meanwhile share its result.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;

use crate::HealthCheck;

/// Above the clients' own timeouts, whose errors name the cause.
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

type Outcome = watch::Receiver<Option<Result<(), String>>>;

struct Probe {
    check: Arc<dyn HealthCheck>,
    latest: Mutex<Option<Outcome>>,
}

impl Probe {
    async fn run(&self) -> Result<(), String> {
        let mut outcome = self.join_or_start();
        match tokio::time::timeout(CHECK_TIMEOUT, outcome.wait_for(Option::is_some)).await {
            Ok(Ok(result)) => result.clone().unwrap_or(Ok(())),
            Ok(Err(_)) => Err("the check panicked".into()),
            Err(_) => Err(format!("no answer within {CHECK_TIMEOUT:?}")),
        }
    }

    fn join_or_start(&self) -> Outcome {
        let mut latest = self.latest.lock();
        if let Some(running) = latest.as_ref().filter(|it| it.has_changed().is_ok() && it.borrow().is_none()) {
            return running.clone();
        }
        let ((sender, outcome), check) = (watch::channel(None), self.check.clone());
        tokio::spawn(async move { sender.send_replace(Some(check.check().await)) });
        latest.insert(outcome).clone()
    }
}

pub(super) struct Health(Vec<Probe>);

impl Health {
    pub(super) fn new(checks: Vec<Arc<dyn HealthCheck>>) -> Self {
        Self(checks.into_iter().map(|check| Probe { check, latest: Mutex::default() }).collect())
    }

    pub(super) async fn report_all(&self) -> Report {
        let report = self.report(|_| true).await;
        for (name, line) in &report.0 {
            metrics::gauge!("hvdf_health_check_up", "check" => name.clone()).set(u8::from(line.healthy));
        }
        report
    }

    pub(super) async fn report(&self, counts: fn(&dyn HealthCheck) -> bool) -> Report {
        let probes = self.0.iter().filter(|probe| counts(&*probe.check));
        let mut lines = BTreeMap::new();
        for (name, result) in join_all(probes.map(|probe| async { (probe.check.name(), probe.run().await) })).await {
            let line = lines.entry(name.to_owned()).or_insert(Line { healthy: true, message: None });
            if line.healthy {
                *line = Line { healthy: result.is_ok(), message: result.err() };
            }
        }
        Report(lines)
    }
}

#[derive(Serialize)]
struct Line {
    healthy: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
}

/// A line for each name, in Dropwizard's form.
pub(super) struct Report(BTreeMap<String, Line>);

impl Report {
    pub(super) fn stopping() -> Self {
        Self([("process".into(), Line { healthy: false, message: Some("stopping".into()) })].into())
    }

    pub(super) fn into_response(self, unhealthy: StatusCode) -> Response {
        let status = if self.0.values().all(|line| line.healthy) { StatusCode::OK } else { unhealthy };
        (status, [(header::CACHE_CONTROL, "no-store")], Json(self.0)).into_response()
    }
}
