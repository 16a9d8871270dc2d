//! Finds which samples of a stored request became dead letters.

use std::collections::{BTreeMap, HashMap};

use hvdf_common::mongo::MongoDb;
use hvdf_common::{ChannelKey, Outage, PartitionId};

use super::Published;
use super::records::Contents;
use crate::publish::Placed;

/// With the closing line, as many as an error lists.
const MAX_LETTERS: usize = 99;

/// A line for each such sample and one about the rest, or nothing where all are stored.
pub(super) async fn complaints(mongo: &MongoDb, published: &Published) -> Result<Vec<String>, Outage> {
    let records: Vec<_> = published.places.iter().zip(&published.contents).collect();
    let mut by_sample = BTreeMap::new();
    for records in records.chunk_by(|(a, _), (b, _)| a.topic.channel.key == b.topic.channel.key) {
        let key = &records[0].0.topic.channel.key;
        let stored_at = stored_offsets(mongo, key, records).await?;
        let contents: HashMap<_, _> =
            stored_at.iter().zip(records).map(|(at, (_, contents))| (*at, *contents)).collect();
        for (position, reason) in mongo.reasons_at(key, &stored_at, MAX_LETTERS + 1).await? {
            let contents = contents.get(&(position.partition, position.offset));
            if let Some(index) = contents.and_then(|contents| contents.samples.get(position.index as usize)) {
                by_sample.insert(*index, format!("sample {}: is the dead letter {position}: {reason}", index + 1));
            }
        }
    }
    let rest = match by_sample.len() {
        0 => return Ok(Vec::new()),
        1..=MAX_LETTERS => "the rest of the request is stored; do not send it again",
        _ => "more samples are dead letters, and the rest of the request is stored; do not send it again",
    };
    Ok(by_sample.into_values().take(MAX_LETTERS).chain([rest.to_owned()]).collect())
}

/// The record that the writer took for each of these: of a keyed request's part, the first copy.
async fn stored_offsets(
    mongo: &MongoDb,
    key: &ChannelKey,
    records: &[(&Placed, &Contents)],
) -> Result<Vec<(PartitionId, i64)>, Outage> {
    let mut offsets: Vec<_> =
        records.iter().map(|(place, _)| (place.topic.partition_id(place.partition), place.offset)).collect();
    let parts =
        offsets.iter().zip(records).map(|((partition, _), (_, held))| Some((*partition, held.part.as_deref()?)));
    if let Some(parts) = parts.collect::<Option<Vec<_>>>() {
        for ((_, offset), claimed) in offsets.iter_mut().zip(mongo.claimed_offsets(key, &parts).await?) {
            *offset = claimed.unwrap_or(*offset);
        }
    }
    Ok(offsets)
}
