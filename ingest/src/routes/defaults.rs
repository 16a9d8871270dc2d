//! `PUT` and `DELETE /defaults/{feed}`. Both run to their end, also when the client leaves.

use axum::extract::Request;
use axum::http::StatusCode;
use hvdf_runtime::{ApiError, Caller, Params, Path};
use utoipa::IntoParams;

use super::State;
use super::channel::read_channel;
use crate::detached;

/// Stands for the feed's new channels while their configuration is checked.
const ANY_CHANNEL: &str = "(new)";

#[derive(serde::Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct FeedPath {
    /// The feed, which is also the name of its database.
    #[param(pattern = "^[A-Za-z0-9_-]{1,63}$", example = "stocks")]
    feed: String,
}

/// Replace a feed's defaults
///
/// The configuration that its new channels start with. No channel that exists is changed.
#[utoipa::path(
    put,
    path = "/defaults/{feed}",
    params(FeedPath, ("value" = Option<String>, Query, description = "The configuration, in place of a body.")),
    request_body(content = Object, example = json!({"collection_period": {"days": 1}, "storage": {"type": "packed"}})),
    responses((status = 204, description = "They are stored, and every process knows them.")),
)]
pub(super) async fn put_defaults(
    ingest: State,
    Path(path): Path<FeedPath>,
    params: Params,
    caller: Caller,
    request: Request,
) -> Result<StatusCode, ApiError> {
    let key = ingest.context.key(&path.feed, ANY_CHANNEL);
    let (channel, permit) = read_channel(&ingest, key, &params, &["value"], caller, request).await?;
    detached(async move {
        let _permit = permit;
        ingest.set_defaults(&channel).await
    })
    .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Remove a feed's defaults
///
/// The channels that started with them keep them.
#[utoipa::path(
    delete,
    path = "/defaults/{feed}",
    params(FeedPath),
    responses((status = 204, description = "They are gone, or there were none.")),
)]
pub(super) async fn delete_defaults(
    ingest: State,
    Path(path): Path<FeedPath>,
    params: Params,
) -> Result<StatusCode, ApiError> {
    params.expect_only(&[])?;
    let feed = ingest.context.feed(&path.feed)?;
    detached(async move { ingest.remove_defaults(&feed).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}
