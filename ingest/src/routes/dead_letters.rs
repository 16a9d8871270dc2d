//! Replaying and purging a channel's dead letters.

use axum::Json;
use axum::http::StatusCode;
use hvdf_common::Position;
use hvdf_common::mongo::Expiry;
use hvdf_runtime::{ApiError, ErrorKind, Params, Path};

use super::{ChannelPath, State};
use crate::detached;
use crate::replay::Replayed;
use crate::wait::Writing;

/// Replay dead letters
///
/// They go through the channel's present configuration, and each is stored at most once.
#[utoipa::path(
    post,
    path = "/feed/{feed}/{channel}/dead-letters/replay",
    params(
        ChannelPath,
        ("id" = Option<String>, Query, description = "One letter, in place of all."),
        ("wait" = Option<bool>, Query, description = "Answer only once each is stored, or a dead letter again."),
    ),
    responses(
        (status = 200, description = "Kafka has them.", body = Replayed),
        (status = 202, description = "Kafka has them, and the wait for them has ended.", body = Replayed),
    ),
)]
pub(super) async fn replay_dead_letters(
    ingest: State,
    Path(path): Path<ChannelPath>,
    params: Params,
) -> Result<(StatusCode, Json<Replayed>), ApiError> {
    params.expect_only(&["id", "wait"])?;
    let only = letter_id(&params)?;
    let channel = ingest.channel(&ingest.context.key(&path.feed, &path.channel)?).await?;
    let waits = params.flag("wait")?.unwrap_or_else(|| ingest.waits_by_default(&channel));
    let replayer = ingest.0.clone();
    let replayed = detached(async move {
        match only {
            Some(position) => replayer.replay_one(&channel, position).await,
            None => replayer.replay_all(&channel).await,
        }
    })
    .await?;
    let mut placed: Vec<_> = replayed.last_placed.values().cloned().collect();
    let is_pending = waits && ingest.await_stored(&mut placed, Writing::AtOnce).await.is_none();
    Ok((if is_pending { StatusCode::ACCEPTED } else { StatusCode::OK }, Json(replayed)))
}

/// Purge dead letters
#[utoipa::path(
    delete,
    path = "/feed/{feed}/{channel}/dead-letters",
    params(ChannelPath, ("id" = Option<String>, Query, description = "One letter, in place of all.")),
    responses((status = 204, description = "They are gone, or there were none.")),
)]
pub(super) async fn purge_dead_letters(
    ingest: State,
    Path(path): Path<ChannelPath>,
    params: Params,
) -> Result<StatusCode, ApiError> {
    params.expect_only(&["id"])?;
    let (only, key) = (letter_id(&params)?, ingest.context.key(&path.feed, &path.channel)?);
    let context = ingest.context.clone();
    detached(async move {
        let (settings, mongo) = (context.settings(), context.mongo());
        let channel = context.channel(&mongo.catalog_entry(&key).await?);
        let expiry = channel.map_or(Expiry::from(settings.kafka.retention), |channel| Expiry::of(&channel, settings));
        let purged = mongo.purge_dead_letters(&key, only, expiry).await?;
        tracing::info!(channel = ?key.to_string(), purged, "purged dead letters");
        Ok(StatusCode::NO_CONTENT)
    })
    .await
}

fn letter_id(params: &Params) -> Result<Option<Position>, ApiError> {
    let position = params.get("id").map(str::parse).transpose();
    position.map_err(|complaint| ApiError::new(ErrorKind::BadParameter, format!("id: {complaint}")))
}
