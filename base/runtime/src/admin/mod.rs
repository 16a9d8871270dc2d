//! The admin port: `/ping`, `/healthcheck`, `/ready`, `/metrics` and `/tasks`.

mod health;
mod log_level;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::{AdminTask, ApiError, ErrorKind, HealthCheck, Params, Path, telemetry};
use health::Health;

struct Admin {
    health: Health,
    tasks: BTreeMap<String, Arc<dyn AdminTask>>,
    stopping: CancellationToken,
}

/// The admin routes, not guarded yet. `/ready` fails once `stopping` is cancelled.
pub(crate) fn routes(
    checks: Vec<Arc<dyn HealthCheck>>,
    own_tasks: Vec<Arc<dyn AdminTask>>,
    stopping: CancellationToken,
) -> anyhow::Result<Router> {
    let mut tasks = BTreeMap::new();
    for task in own_tasks.into_iter().chain([Arc::new(log_level::LogLevel) as _]) {
        if let Some(twin) = tasks.insert(task.name().to_owned(), task) {
            anyhow::bail!("two admin tasks are named {}", twin.name());
        }
    }
    let router = Router::new()
        .route(
            "/",
            get(async || "GET /ping\nGET /healthcheck\nGET /ready\nGET /metrics\nGET /tasks\nPOST /tasks/NAME\n"),
        )
        .route("/ping", get(async || "pong\n"))
        .route("/healthcheck", get(healthcheck))
        .route("/ready", get(ready))
        .route("/metrics", get(metrics))
        .route("/tasks", get(list_tasks))
        .route("/tasks/{name}", post(run_task));
    Ok(router.with_state(Arc::new(Admin { health: Health::new(checks), tasks, stopping })))
}

async fn healthcheck(State(admin): State<Arc<Admin>>) -> Response {
    admin.health.report_all().await.into_response(StatusCode::INTERNAL_SERVER_ERROR)
}

async fn ready(State(admin): State<Arc<Admin>>) -> Response {
    let report = if admin.stopping.is_cancelled() {
        health::Report::stopping()
    } else {
        admin.health.report(|check| check.affects_readiness()).await
    };
    report.into_response(StatusCode::SERVICE_UNAVAILABLE)
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Result<Response, ApiError> {
    // For the next scrape's `hvdf_health_check_up`: this one must not wait for a dependency that is down.
    tokio::spawn(async move { drop(admin.health.report_all().await) });
    let absent = || ApiError::new(ErrorKind::NotFound, "the program that hvdf runs in records the metrics itself");
    let text = telemetry::render().ok_or_else(absent)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

async fn list_tasks(State(admin): State<Arc<Admin>>) -> Json<Value> {
    Json(json!(admin.tasks.keys().collect::<Vec<_>>()))
}

async fn run_task(
    State(admin): State<Arc<Admin>>,
    Path(name): Path<String>,
    params: Params,
) -> Result<Json<Value>, ApiError> {
    let Some(task) = admin.tasks.get(&name).cloned() else {
        let known = admin.tasks.keys().cloned().collect::<Vec<_>>().join(", ");
        return Err(ApiError::new(ErrorKind::NotFound, format!("there is no task {name:?}; this process has {known}")));
    };
    tracing::info!(task = name, "running an admin task");
    let finished = tokio::spawn(async move { task.run(&params).await }).await;
    finished.map_err(|_| ApiError::new(ErrorKind::Internal, format!("the task {name} panicked")))?.map(Json)
}
