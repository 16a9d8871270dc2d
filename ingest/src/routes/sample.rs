//! `DELETE …/data/{id}`. The delete goes to every partition, so that it follows its sample wherever that is.

use std::sync::Arc;

use axum::http::StatusCode;
use bson::oid::ObjectId;
use bytes::Bytes;
use hvdf_common::channel::Channel;
use hvdf_common::record::{DELETE_FORMAT, Delete, Encoding, Headers};
use hvdf_runtime::{ApiError, ErrorKind, Params, Path};

use super::{ChannelPath, State, status_of};
use crate::payload::REQUEST_BYTES;
use crate::producer::{Content, Kind};
use crate::publish::{Outgoing, Placed, within_kafka_time};
use crate::topics::FRESH_AGE;
use crate::wait::Writing;
use crate::{Ingest, detached};

/// Delete a sample or a rollup
#[utoipa::path(
    delete,
    path = "/feed/{feed}/{channel}/data/{id}",
    params(
        ChannelPath,
        ("id" = String, Path, description = "The id as POST or GET gave it.", example = "0000000000640000000000ab"),
        ("wait" = Option<bool>, Query, description = "Answer only once the sample is gone."),
    ),
    responses(
        (status = 204, description = "Kafka has the delete. There need not be such a sample."),
        (status = 202, description = "Kafka has the delete, and the wait for it has ended."),
    ),
)]
pub(super) async fn delete_sample(
    ingest: State,
    Path((feed, channel, id)): Path<(String, String, String)>,
    params: Params,
) -> Result<StatusCode, ApiError> {
    params.expect_only(&["wait"])?;
    let channel = ingest.channel(&ingest.context.key(&feed, &channel)?).await?;
    let waits = params.flag("wait")?.unwrap_or_else(|| ingest.waits_by_default(&channel));
    let bad_id = |complaint| ApiError::new(ErrorKind::BadParameter, format!("id: {complaint}"));
    let id = channel.storage.parse_id(&id).map_err(bad_id)?;
    let value = bson::serialize_to_vec(&Delete { id, request: ObjectId::new() });
    let value = value.map_err(|error| bad_id(error.to_string()))?;
    let mut placed = detached(within_kafka_time(publish(ingest.0.clone(), channel, value.into()))).await?;
    Ok(status_of(waits && ingest.await_stored(&mut placed, Writing::AtOnce).await.is_none()))
}

async fn publish(ingest: Arc<Ingest>, channel: Arc<Channel>, value: Bytes) -> Result<Vec<Placed>, ApiError> {
    let topic = ingest.topics.open(&channel, FRESH_AGE).await?;
    let permit = ingest.memory.reserve(REQUEST_BYTES + value.len() * topic.info.partitions as usize)?;
    let headers = Headers::new(Encoding::own(DELETE_FORMAT));
    let copy = |partition| {
        let content = Content { value: value.clone(), kind: Kind::Record(headers.to_kafka()) };
        Outgoing { topic: topic.clone(), partition, content }
    };
    Ok(ingest.publish((0..topic.info.partitions).map(copy).collect(), Arc::new(permit)).await?)
}
