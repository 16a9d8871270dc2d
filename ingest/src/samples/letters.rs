//! Finds which samples of a stored request became dead letters, and how many an earlier copy of it had brought.

use std::collections::{BTreeMap, HashMap};

use hvdf_common::mongo::MongoDb;
use hvdf_common::{ChannelKey, Outage, PartitionId};
use hvdf_runtime::{ApiError, ErrorKind};

use super::partial::RefusedLines;
use super::records::{Contents, Published};
use crate::publish::Placed;
use crate::wait::Stored;

/// With the closing line, as many as an error lists.
const MAX_LETTERS: usize = 99;

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) dead: DeadSamples,
    pub(super) repeated_samples: usize,
}

/// The first samples of a request that became dead letters.
#[derive(Default)]
pub(super) struct DeadSamples {
    /// What became of each, by its index in the request.
    reasons: BTreeMap<u32, String>,
}

impl DeadSamples {
    /// The answer to a request that is otherwise stored, unless there are none.
    pub(super) fn into_error(self) -> Option<ApiError> {
        let rest = match self.reasons.len() {
            0 => return None,
            1..=MAX_LETTERS => "the rest of the request is stored; do not send it again",
            _ => "more samples are dead letters, and the rest of the request is stored; do not send it again",
        };
        let named = self.reasons.iter().map(|(index, reason)| format!("sample {}: {reason}", index + 1));
        Some(ApiError::many(ErrorKind::DeadLettered, named.take(MAX_LETTERS).chain([rest.to_owned()]).collect()))
    }

    pub(super) fn add_to(self, refused: &mut RefusedLines) {
        refused.has_more = self.reasons.len() > MAX_LETTERS;
        for (index, reason) in self.reasons {
            refused.add_sample(index, ErrorKind::DeadLettered, &reason);
        }
    }
}

pub(super) async fn find(mongo: &MongoDb, published: &Published, stored: Stored) -> Result<Outcome, Outage> {
    let records: Vec<_> = published.placed.iter().zip(&published.contents).collect();
    let mut found = Outcome::default();
    for records in records.chunk_by(|(a, _), (b, _)| a.topic.channel.key == b.topic.channel.key) {
        let key = &records[0].0.topic.channel.key;
        let stored_at = stored_offsets(mongo, key, records).await?;
        for ((_, offset), (record, contents)) in stored_at.iter().zip(records) {
            if *offset != record.offset {
                found.repeated_samples += contents.samples.len();
            }
        }
        if stored == Stored::NoDeadLetters {
            continue;
        }
        let contents: HashMap<_, _> =
            stored_at.iter().zip(records).map(|(at, (_, contents))| (*at, *contents)).collect();
        for (position, reason) in mongo.reasons_at(key, &stored_at, MAX_LETTERS + 1).await? {
            let contents = contents.get(&(position.partition, position.offset));
            if let Some(index) = contents.and_then(|contents| contents.samples.get(position.index as usize)) {
                found.dead.reasons.insert(*index, format!("is the dead letter {position}: {reason}"));
            }
        }
    }
    Ok(found)
}

/// The record that the writer took for each of these: of a keyed request's part, the first copy.
async fn stored_offsets(
    mongo: &MongoDb,
    key: &ChannelKey,
    records: &[(&Placed, &Contents)],
) -> Result<Vec<(PartitionId, i64)>, Outage> {
    let mut offsets: Vec<_> =
        records.iter().map(|(record, _)| (record.topic.partition_id(record.partition), record.offset)).collect();
    let parts =
        offsets.iter().zip(records).map(|((partition, _), (_, held))| Some((*partition, held.part.as_deref()?)));
    if let Some(parts) = parts.collect::<Option<Vec<_>>>() {
        for ((_, offset), claimed) in offsets.iter_mut().zip(mongo.claimed_offsets(key, &parts).await?) {
            *offset = claimed.unwrap_or(*offset);
        }
    }
    Ok(offsets)
}
