//! `GET …/config`: the configuration in effect.

use axum::Json;
use axum::extract::State;
use hvdf_runtime::{ApiError, Params, Path};
use serde_json::Value;

use super::parameters::{ChannelPath, Failures};
use crate::reader::Reader;

/// Read a channel's configuration
///
/// The configuration in effect, in a form that PUT accepts.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/config", operation_id = "readConfig", tag = "catalogue",
    params(ChannelPath),
    responses((status = 200, description = "The configuration.", body = Object), Failures),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    params: Params,
) -> Result<Json<Value>, ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    params.expect_only(&[])?;
    let entry = reader.catalog_entry(&key).await?;
    match reader.channel(&entry) {
        Ok(channel) => Ok(Json(channel.config.clone())),
        // A configuration that cannot be built here is the one that somebody most needs to see.
        Err(error) => entry.config.and_then(|text| serde_json::from_str(&text).ok()).map(Json).ok_or(error),
    }
}
