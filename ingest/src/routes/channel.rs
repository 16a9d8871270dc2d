//! `PUT …/config`, and `DELETE` of a channel. Both run to their end, also when the client leaves.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::StatusCode;
use hvdf_common::channel::Channel;
use hvdf_common::{ChannelKey, NameError};
use hvdf_formats::{Fault, json, text};
use hvdf_runtime::{Access, ApiError, Caller, ErrorKind, Params, Path};
use serde_json::Value;

use super::{ChannelPath, State};
use crate::memory::MemoryPermit;
use crate::payload::{Payload, refusal};
use crate::{Ingest, detached};

/// Every ingest and query process keeps every configuration in memory.
const MAX_CONFIG_BYTES: usize = 1 << 20;

/// Replace a channel's configuration
///
/// It is checked whole. Once the channel has data, its slicing and storage change only with `convert`, and its partitions
/// not at all.
/// One with `input.topics` takes admin access to all feeds.
#[utoipa::path(
    put,
    path = "/feed/{feed}/{channel}/config",
    params(
        ChannelPath,
        ("value" = Option<String>, Query, description = "The configuration, in place of a body."),
        ("convert" = Option<bool>, Query, description = "Convert the samples, if their slicing or storage changes."),
    ),
    request_body(
        content = Object,
        example = json!({"time_slicing": {"type": "periodic", "config": {"period": {"days": 1}}}}),
    ),
    responses((status = 204, description = "It is stored, and the channel's topic exists.")),
)]
pub(super) async fn put_config(
    ingest: State,
    Path(path): Path<ChannelPath>,
    params: Params,
    caller: Caller,
    request: Request,
) -> Result<StatusCode, ApiError> {
    let key = ingest.context.key(&path.feed, &path.channel);
    let (channel, permit) = read_channel(&ingest, key, &params, &["value", "convert"], caller, request).await?;
    let may_convert = params.flag("convert")?.unwrap_or(false);
    detached(async move {
        let _permit = permit;
        ingest.configure(channel, may_convert).await
    })
    .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The channel that a request's configuration describes. The body is read before anything is refused, so that the client
/// gets the answer.
pub(super) async fn read_channel(
    ingest: &Ingest,
    key: Result<ChannelKey, NameError>,
    params: &Params,
    known_params: &[&str],
    caller: Caller,
    request: Request,
) -> Result<(Arc<Channel>, MemoryPermit), ApiError> {
    let (head, body) = request.into_parts();
    let limit_bytes = ingest.context.settings().limits.body_bytes.min(MAX_CONFIG_BYTES);
    let (payload, permit) = Payload::read(&head.headers, body, limit_bytes, &ingest.memory).await?;
    params.expect_only(known_params)?;
    let (payload, key) = (payload.or_parameter(params, "value")?, key?);
    let context = ingest.context.clone();
    let check = move || {
        let config = read_config(payload).map_err(|fault| refusal([fault], ErrorKind::InvalidConfiguration))?;
        let names_topics = config["input"]["topics"].as_array().is_some_and(|topics| !topics.is_empty());
        // A topic outside the prefix belongs to no feed.
        if names_topics && !caller.may(Access::Admin, "*") {
            let message = r#"input.topics: naming a topic needs a token with admin access to all feeds ("*")"#;
            return Err(ApiError::new(ErrorKind::Forbidden, message));
        }
        Ok(context.check_config(&key, &config)?)
    };
    Ok((Arc::new(ingest.offload(true, check).await?), permit))
}

fn read_config(payload: Payload) -> Result<Value, Fault> {
    Ok(json::read_value(&text::decode(&payload.decompressed()?)?)?.into_relaxed_extjson())
}

/// Delete a channel
///
/// Its topic, samples, dead letters and configuration go. The name can then be used again.
#[utoipa::path(
    delete,
    path = "/feed/{feed}/{channel}",
    params(ChannelPath),
    responses((status = 204, description = "The channel is gone, or there was none.")),
)]
pub(super) async fn delete_channel(
    ingest: State,
    Path(path): Path<ChannelPath>,
    params: Params,
) -> Result<StatusCode, ApiError> {
    params.expect_only(&[])?;
    let key = ingest.context.key(&path.feed, &path.channel)?;
    detached(async move { ingest.delete_channel(&key).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}
