//! `GET …/dead-letters`: what could not be stored, in pages that are bounded in number and in bytes.

use axum::Json;
use axum::extract::{OriginalUri, State};
use axum::http::{HeaderMap, header};
use bson::{Binary, RawBinaryRef, RawDocument};
use futures_util::TryStreamExt;
use hvdf_common::criteria::bad_parameter;
use hvdf_common::mongo::{DeadLetter, MongoDb};
use hvdf_common::plugin::read::ReadError;
use hvdf_common::record::SAMPLES_FORMAT;
use hvdf_common::{ChannelKey, Position};
use hvdf_formats::json;
use hvdf_runtime::{ApiError, Params, Path};
use serde::Serialize;
use serde_json::value::RawValue;

use super::parameters::{ChannelPath, Failures};
use crate::admission::ReadKind;
use crate::reader::Reader;
use crate::request::{Faults, next_link, parse_limit};

const DEFAULT_LIMIT: u64 = 100;
/// A page ends with the letter that takes it past this.
const PAGE_BYTES: usize = 4 << 20;
/// What a letter's other fields come to, roughly.
const OVERHEAD_BYTES: usize = 200;

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = DeadLetter)]
pub(crate) struct Letter {
    id: String,
    reason: String,
    /// The sample before any interceptor; what a direct producer sent, as text; or else `{"$binary": …}`.
    #[schema(value_type = Value)]
    payload: Box<RawValue>,
    /// The key of a direct producer's record, as text or else `{"$binary": …}`. Absent where the letter has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Value>)]
    key: Option<Box<RawValue>>,
    /// The input topic that its record is in. Absent for a channel's own topic.
    #[serde(skip_serializing_if = "Option::is_none")]
    topic: Option<String>,
    partition: i32,
    offset: i64,
    /// The sample's place in its record, from 0.
    index: u32,
    /// When it became a dead letter, in milliseconds since 1970.
    at: i64,
    /// Only the start of the payload could be kept.
    truncated: bool,
}

/// List dead letters
///
/// What could not be stored, by partition and offset. Where more remain, the `Link` header has the next page.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/dead-letters", operation_id = "listDeadLetters", tag = "catalogue",
    params(
        ChannelPath,
        ("limit" = Option<i64>, Query, minimum = 0, description = "The most letters: 100 by default."),
        ("cursor" = Option<String>, Query, description = "The id of the last letter of the page before."),
    ),
    responses(
        (status = 200, description = "The letters.", body = Vec<Letter>,
            headers(("Link" = String, description = "The next page, with `rel=\"next\"`."))),
        Failures,
    ),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    OriginalUri(uri): OriginalUri,
    params: Params,
) -> Result<(HeaderMap, Json<Vec<Letter>>), ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    let mut faults = Faults::of_unknown(&params, &[], &["limit", "cursor"]);
    let limit = faults.parse(&params, "limit", parse_limit).unwrap_or(DEFAULT_LIMIT);
    let after = faults.parse(&params, "cursor", |text| text.parse().map_err(|cause| bad_parameter("cursor", cause)));
    faults.check()?;

    let _permit = reader.admit(ReadKind::Short).await?;
    let limit = usize::try_from(limit).unwrap_or(usize::MAX).min(PAGE_BYTES / OVERHEAD_BYTES);
    let (letters, has_more) = reader.metadata_deadline().run(page(reader.mongo(), key, after, limit)).await?;
    let link = letters.last().filter(|_| has_more).map(|last| (header::LINK, next_link(&uri, &params, &last.id)));
    Ok((link.into_iter().collect(), Json(letters)))
}

async fn page(
    mongo: MongoDb,
    key: ChannelKey,
    after: Option<Position>,
    limit: usize,
) -> Result<(Vec<Letter>, bool), ReadError> {
    let mut found = mongo.dead_letters(&key, after, limit + 1).await?;
    let (mut letters, mut bytes) = (Vec::new(), 0);
    while let Some(letter) = found.try_next().await? {
        if letters.len() == limit || bytes >= PAGE_BYTES {
            return Ok((letters, true));
        }
        let payload = payload(&letter)?;
        let key = letter.key.as_ref().map(text_or_binary).transpose()?;
        bytes +=
            payload.get().len() + key.as_ref().map_or(0, |key| key.get().len()) + letter.reason.len() + OVERHEAD_BYTES;
        let Position { partition, offset, index } = letter.position;
        let (id, at) = (letter.position.to_string(), letter.at.timestamp_millis());
        let DeadLetter { reason, truncated, topic, .. } = letter;
        letters.push(Letter {
            id,
            reason,
            payload,
            key,
            topic,
            partition: partition.number,
            offset,
            index,
            at,
            truncated,
        });
    }
    Ok((letters, false))
}

fn payload(letter: &DeadLetter) -> Result<Box<RawValue>, ReadError> {
    let mut out = Vec::new();
    let is_sample = letter.encoding.format.as_deref() == Some(SAMPLES_FORMAT)
        && RawDocument::from_bytes(&letter.payload.bytes)
            .is_ok_and(|sample| json::write_sample(sample, &mut out).is_ok());
    if is_sample { raw_json(&out) } else { text_or_binary(&letter.payload) }
}

fn text_or_binary(Binary { subtype, bytes }: &Binary) -> Result<Box<RawValue>, ReadError> {
    let binary = RawBinaryRef { subtype: *subtype, bytes };
    let mut out = Vec::new();
    json::write_value(str::from_utf8(bytes).map_or(binary.into(), Into::into), &mut out)?;
    raw_json(&out)
}

fn raw_json(json: &[u8]) -> Result<Box<RawValue>, ReadError> {
    RawValue::from_string(String::from_utf8_lossy(json).into_owned()).map_err(ReadError::unexpected)
}
