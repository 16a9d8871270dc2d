//! `DELETE …/data/{id}`. The delete goes to every partition, so that it follows its sample wherever that is.

use std::sync::Arc;

use axum::http::StatusCode;
use bson::oid::ObjectId;
use bson::{Bson, Document};
use bytes::Bytes;
use hvdf_common::channel::Channel;
use hvdf_common::plugin::IdShape;
use hvdf_common::record::{DELETE_FORMAT, Delete, Encoding, Headers};
use hvdf_formats::json;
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
    let id = read_id(&id, channel.storage.id_factory().shape()).map_err(bad_id)?;
    let value = bson::serialize_to_vec(&Delete { id, request: ObjectId::new() });
    let value = value.map_err(|error| bad_id(error.to_string()))?;
    let mut places = detached(within_kafka_time(publish(ingest.0.clone(), channel, value.into()))).await?;
    Ok(status_of(waits && ingest.await_stored(&mut places, Writing::AtOnce).await.is_none()))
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

fn read_id(text: &str, shape: IdShape) -> Result<Bson, String> {
    let id = match ObjectId::parse_str(text) {
        Ok(id) => id.into(),
        Err(_) => json::read_source(text).map_err(|fault| fault.to_string())?,
    };
    match (shape, id) {
        (_, id) if has_operator(&id) => Err("no key of an id starts with $".into()),
        (IdShape::TimeOnly, id) => {
            let id = id.as_object_id().or_else(|| ObjectId::parse_str(id.as_str()?).ok());
            id.map(Bson::from).ok_or_else(|| r#"on this channel it is 24 hex digits, or {"$oid": "…"}"#.into())
        }
        (IdShape::SourceTime, id) => {
            let id = id.as_document().and_then(as_stored);
            id.map(Bson::from).ok_or_else(|| r#"on this channel it is {"source": …, "ts": MILLISECONDS}"#.into())
        }
        (_, id) => Ok(id),
    }
}

/// MongoDB compares documents key by key, in order. The original left `source` out of some rollups' ids.
fn as_stored(id: &Document) -> Option<Document> {
    let ts = id.get("ts").and_then(|ts| ts.as_i64().or(ts.as_i32().map(i64::from)))?;
    let mut stored: Document =
        id.get("source").map(|source| ("source".to_owned(), source.clone())).into_iter().collect();
    stored.insert("ts", ts);
    (stored.len() == id.len()).then_some(stored)
}

fn has_operator(value: &Bson) -> bool {
    match value {
        Bson::Document(fields) => fields.iter().any(|(key, value)| key.starts_with('$') || has_operator(value)),
        Bson::Array(items) => items.iter().any(has_operator),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    #[test]
    fn a_generated_id_is_read_as_post_and_get_spell_it() {
        let hex = "000000000064000000000001";
        for text in [hex.to_owned(), format!("\"{hex}\""), format!(r#"{{"$oid":"{hex}"}}"#)] {
            assert_eq!(read_id(&text, IdShape::TimeOnly), Ok(ObjectId::parse_str(hex).unwrap().into()));
        }
        assert!(read_id("64", IdShape::TimeOnly).is_err());
    }

    #[test]
    fn a_document_id_gets_its_stored_order_and_types() {
        let read = |text| read_id(text, IdShape::SourceTime).map(|id| bson::doc! {"id": id}.to_vec().unwrap());
        assert_eq!(read("{ts: 5, source: 'a'}"), Ok(bson::doc! {"id": {"source": "a", "ts": 5i64}}.to_vec().unwrap()));
        assert_eq!(read_id("{ts: 5}", IdShape::SourceTime), Ok(bson!({"ts": 5i64})));
        assert!(read("{source: 'a'}").is_err() && read("{ts: 5, other: 1}").is_err());
    }

    #[test]
    fn an_id_is_never_a_filter() {
        assert!(read_id("{$ne: null}", IdShape::Custom).is_err());
        assert_eq!(read_id("plain", IdShape::Custom), Ok(bson!("plain")));
    }
}
