//! The routes that InfluxDB's clients use. The runtime answers `/ping` and `/health`, and gives errors InfluxDB's form.

mod query;
mod write;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};
use hvdf_runtime::InfluxErrorBody;
use utoipa::OpenApi;
use utoipa::openapi::path::{HttpMethod, OperationBuilder};
use utoipa::openapi::security::SecurityRequirement;
use utoipa::openapi::{PathItem, Response};

use crate::Ingest;

pub(super) fn routes() -> Router<Arc<Ingest>> {
    Router::new()
        .route("/write", post(write::write_v1))
        .route("/api/v2/write", post(write::write_v2))
        .route("/api/v3/write_lp", post(write::write_v3))
        .route("/query", get(query::create_database).post(query::create_database))
}

#[derive(OpenApi)]
#[openapi(
    paths(write::write_v1, write::write_v2, write::write_v3, query::create_database),
    components(schemas(InfluxErrorBody))
)]
struct Description;

pub(super) fn openapi() -> utoipa::openapi::OpenApi {
    let mut description = Description::openapi();
    for (name, status) in [("ping", "204"), ("health", "200")] {
        let operation = OperationBuilder::new()
            .operation_id(Some(name))
            .tag("ingest")
            .summary(Some(format!("Check the connection, as with InfluxDB's /{name}")))
            .security(SecurityRequirement::default())
            .response(status, Response::new("The process is up."));
        description.paths.paths.insert(format!("/{name}"), PathItem::new(HttpMethod::Get, operation));
    }
    description
}
