//! `GET /defaults/{feed}`: the configuration that a feed's new channels start with.

use axum::Json;
use axum::extract::State;
use hvdf_common::plugin::read::ReadError;
use hvdf_runtime::{ApiError, ErrorKind, Params, Path};
use serde_json::Value;

use super::parameters::{Failures, FeedPath};
use crate::reader::Reader;

/// Read a feed's defaults
///
/// In a form that PUT accepts. A feed that has none gives a 404.
#[utoipa::path(
    get, path = "/defaults/{feed}", operation_id = "readDefaults", tag = "catalogue",
    params(FeedPath),
    responses((status = 200, description = "The configuration.", body = Object), Failures),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    Path(feed): Path<String>,
    params: Params,
) -> Result<Json<Value>, ApiError> {
    let feed = reader.context.feed(&feed)?;
    params.expect_only(&[])?;
    let missing = ApiError::new(ErrorKind::NotFound, format!("feed {feed}: it has no defaults"));
    let mongo = reader.mongo();
    let config = reader.metadata_deadline().run(async move { mongo.defaults(&feed).await }).await?.ok_or(missing)?;
    Ok(Json(serde_json::from_str(&config).map_err(ReadError::unexpected)?))
}
