//! What could not be stored, with its bytes and its reason, under its position.
//!
//! A letter that is replayed or purged leaves a stub for as long as Kafka keeps its record. Writers pass over a
//! position that has a letter or a stub, so no reading of the topic stores such a sample a second way.
//! How long an input topic keeps a record is not hvdf's to say, so such a stub expires only once its record is gone.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use bson::spec::BinarySubtype;
use bson::{Binary, DateTime, Document, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use mongodb::options::ReadConcern;
use serde::{Deserialize, Serialize};

use super::client::{IDS_A_COMMAND, MongoDb, prefix_range};
use super::errors::{inserted_all, write_errors};
use super::expiry::Expiry;
use super::time_limit::in_time;
use crate::record::Encoding;
use crate::{ChannelKey, Outage, PartitionId, Position};

pub(super) const COLLECTION: &str = "dead_letters";
/// What fits in one document beside the other fields.
const MAX_PAYLOAD_BYTES: usize = (16 << 20) - (64 << 10);
const MAX_KEY_BYTES: usize = 1 << 20;
const MAX_REASON_CHARS: usize = 4000;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Also its id.
    pub position: Position,
    pub reason: String,
    /// The sample before any interceptor, or the part of a record that could not be read.
    pub payload: Binary,
    /// The payload was longer than MongoDB can hold, and only its start is here. Such a letter cannot be replayed.
    pub truncated: bool,
    pub encoding: Encoding,
    /// The timestamp of its record.
    pub arrival_ms: i64,
    pub at: DateTime,
    /// The input topic that its record is in. `None` for a channel's own topic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    /// The key of a direct record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Binary>,
    /// Where the payload is the one sample of a direct record: that record, which another `input` may read better.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub record: Option<DirectRecord>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DirectRecord {
    pub value: Binary,
    pub encoding: Encoding,
}

#[derive(Serialize)]
struct Stored<'a> {
    #[serde(rename = "_id")]
    id: String,
    state: &'static str,
    #[serde(flatten)]
    letter: &'a DeadLetter,
}

#[derive(Deserialize)]
struct Stub {
    position: Position,
    replayed_by: Option<Position>,
}

const DEAD: &str = "dead";

impl DeadLetter {
    pub fn new(position: Position, reason: &str, payload: &[u8], encoding: Encoding, arrival_ms: i64) -> Self {
        let bytes = payload[..payload.len().min(MAX_PAYLOAD_BYTES)].to_vec();
        Self {
            position,
            reason: reason.chars().take(MAX_REASON_CHARS).collect(),
            truncated: bytes.len() < payload.len(),
            payload: binary(bytes),
            encoding,
            arrival_ms,
            at: DateTime::now(),
            topic: None,
            key: None,
            record: None,
        }
    }

    /// The letter with its record's key, if that has one.
    #[must_use]
    pub fn with_key(mut self, key: Option<&[u8]>) -> Self {
        let Some(key) = key else { return self };
        let kept = &key[..key.len().min(MAX_KEY_BYTES)];
        let payload_bytes = MAX_PAYLOAD_BYTES - kept.len();
        self.truncated |= kept.len() < key.len() || self.payload.bytes.len() > payload_bytes;
        self.payload.bytes.truncate(payload_bytes);
        self.key = Some(binary(kept.to_vec()));
        self
    }

    /// The letter with the record that its sample was read from, where that fits beside the sample.
    #[must_use]
    pub fn with_record(mut self, value: &[u8], encoding: Encoding, key: Option<&[u8]>) -> Self {
        let key_bytes = key.map_or(0, <[u8]>::len);
        if key_bytes > MAX_KEY_BYTES || self.payload.bytes.len() + value.len() + key_bytes > MAX_PAYLOAD_BYTES {
            return self;
        }
        self.record = Some(DirectRecord { value: binary(value.to_vec()), encoding });
        self.with_key(key)
    }
}

fn binary(bytes: Vec<u8>) -> Binary {
    Binary { subtype: BinarySubtype::Generic, bytes }
}

fn id(key: &ChannelKey, position: Position) -> String {
    format!("{}{position}", key.id_prefix())
}

fn of_offsets(key: &ChannelKey, partition: PartitionId, offsets: &RangeInclusive<i64>) -> Document {
    let start = |offset| id(key, Position { partition, offset, index: 0 });
    doc! { "$gte": start(*offsets.start()), "$lt": start(offsets.end().saturating_add(1)) }
}

/// An update, as a pipeline.
fn to_stub(mut set: Document, expiry: Expiry) -> Vec<Document> {
    for (name, date) in expiry.field() {
        set.insert(name, doc! { "$cond": [{ "$ifNull": ["$topic", false] }, "$$REMOVE", date] });
    }
    vec![doc! { "$set": set }, doc! { "$unset": ["payload", "reason", "key", "record"] }]
}

impl MongoDb {
    /// Journals letters. A position that has one keeps it.
    pub async fn add_dead_letters(&self, key: &ChannelKey, letters: &[DeadLetter]) -> Result<(), Outage> {
        let stored = letters.iter().map(|letter| Stored { id: id(key, letter.position), state: DEAD, letter });
        inserted_all(in_time(self.metadata::<Stored>(COLLECTION).insert_many(stored).ordered(false)).await).map(drop)
    }

    /// A channel's letters that lie past `after`, in the order of their positions. The caller stops reading when it has
    /// enough bytes.
    pub async fn dead_letters(
        &self,
        key: &ChannelKey,
        after: Option<Position>,
        limit: usize,
    ) -> Result<mongodb::Cursor<DeadLetter>, Outage> {
        let mut range = prefix_range(&key.id_prefix());
        range.extend(after.map(|after| ("$gt".to_owned(), id(key, after).into())));
        let letters = self.metadata::<DeadLetter>(COLLECTION);
        let find = letters.find(doc! { "_id": range, "state": DEAD }).sort(doc! { "_id": 1 });
        Ok(in_time(find.limit(i64::try_from(limit.max(1)).unwrap_or(i64::MAX))).await?)
    }

    pub async fn dead_letter(&self, key: &ChannelKey, position: Position) -> Result<Option<DeadLetter>, Outage> {
        Ok(in_time(self.metadata(COLLECTION).find_one(doc! { "_id": id(key, position), "state": DEAD })).await?)
    }

    pub async fn count_dead_letters(&self, key: &ChannelKey) -> Result<u64, Outage> {
        let filter = doc! { "_id": prefix_range(&key.id_prefix()), "state": DEAD };
        Ok(self.metadata::<Document>(COLLECTION).count_documents(filter).await?)
    }

    /// The positions and reasons of at most `limit` letters that these records became.
    pub async fn reasons_at(
        &self,
        key: &ChannelKey,
        records: &[(PartitionId, i64)],
        limit: usize,
    ) -> Result<Vec<(Position, String)>, Outage> {
        #[derive(Deserialize)]
        struct Reason {
            position: Position,
            reason: String,
        }
        let collection = self.metadata::<Reason>(COLLECTION);
        let mut reasons = Vec::new();
        for chunk in records.chunks(IDS_A_COMMAND) {
            if reasons.len() >= limit {
                break;
            }
            let ranges = chunk.iter().map(|(partition, at)| doc! { "_id": of_offsets(key, *partition, &(*at..=*at)) });
            let find = collection.find(doc! { "$or": ranges.collect::<Vec<_>>(), "state": DEAD });
            let find = find.projection(doc! { "position": 1, "reason": 1 }).limit((limit - reasons.len()) as i64);
            let found: Vec<Reason> = in_time(async { find.await?.try_collect().await }).await?;
            reasons.extend(found.into_iter().map(|found| (found.position, found.reason)));
        }
        Ok(reasons)
    }

    /// Whether the channel has any letter or stub. It costs MongoDB far less than asking about some records does.
    pub async fn has_dead_letters(&self, key: &ChannelKey) -> Result<bool, Outage> {
        let letters = self.metadata::<Document>(COLLECTION);
        let first = letters.find_one(doc! { "_id": prefix_range(&key.id_prefix()) }).projection(doc! { "_id": 1 });
        Ok(in_time(first).await?.is_some())
    }

    /// The positions among these offsets that have a letter or a stub.
    pub async fn dead_letter_positions(
        &self,
        key: &ChannelKey,
        partition: PartitionId,
        offsets: RangeInclusive<i64>,
    ) -> Result<HashSet<Position>, Outage> {
        let stubs = self.metadata::<Stub>(COLLECTION);
        let find =
            || stubs.find(doc! { "_id": of_offsets(key, partition, &offsets) }).projection(doc! { "position": 1 });
        // A letter that is still on its way to a majority must be neither missed nor relied on. Mostly there is none,
        // which a local read shows without waiting for anything.
        if !in_time(async { find().read_concern(ReadConcern::local()).limit(1).await?.advance().await }).await? {
            return Ok(HashSet::new());
        }
        self.await_majority(self.metadata_database(), COLLECTION).await?;
        Ok(in_time(async { find().await?.map_ok(|stub| stub.position).try_collect().await }).await?)
    }

    /// Gives each letter, named first, to the record that publishes it again, named second. Answers `false` where
    /// another record has it, or where there is no such letter: after a restore, its sample may have been stored the
    /// first way.
    pub async fn claim_replays(
        &self,
        key: &ChannelKey,
        replays: &[(Position, Position)],
        expiry: Expiry,
    ) -> Result<Vec<bool>, Outage> {
        let mut won = Vec::new();
        for replays in replays.chunks(IDS_A_COMMAND) {
            let claim = |(letter, by): &(Position, Position)| {
                let stub = to_stub(doc! { "state": "replayed", "replayed_by": by.to_string() }, expiry);
                doc! { "q": { "_id": id(key, *letter), "replayed_by": null }, "u": stub }
            };
            let command = doc! { "update": COLLECTION, "updates": replays.iter().map(claim).collect::<Vec<_>>() };
            let reply = self.write(self.metadata_database(), RawDocumentBuf::try_from(&command)?).await?;
            if let Some(error) = write_errors(&reply)?.first() {
                return Err(Outage::new(format!("cannot claim a dead letter: {error}")));
            }
            let ids: Vec<_> = replays.iter().map(|(letter, _)| id(key, *letter)).collect();
            let stubs: Vec<Stub> = self.find_by_ids(COLLECTION, &ids).await?;
            let claims: HashSet<_> = stubs.iter().filter_map(|stub| Some((stub.position, stub.replayed_by?))).collect();
            won.extend(replays.iter().map(|replay| claims.contains(replay)));
        }
        Ok(won)
    }

    /// Lets the stubs of an input topic's partition expire whose records lay before `start`, the first that Kafka has.
    pub async fn expire_stubs_before(
        &self,
        key: &ChannelKey,
        partition: PartitionId,
        start: i64,
        expiry: Expiry,
    ) -> Result<(), Outage> {
        let ids = of_offsets(key, partition, &(0..=start - 1));
        let filter = doc! { "_id": ids, "state": { "$ne": DEAD }, "topic": { "$exists": true } };
        let update = doc! { "$set": expiry.field(), "$unset": { "topic": 1 } };
        in_time(self.metadata::<Document>(COLLECTION).update_many(filter, update)).await?;
        Ok(())
    }

    /// Discards one letter, or all of a channel's, and answers how many. A replay that is on its way still arrives.
    pub async fn purge_dead_letters(
        &self,
        key: &ChannelKey,
        only: Option<Position>,
        expiry: Expiry,
    ) -> Result<u64, Outage> {
        let ids = only.map_or_else(|| prefix_range(&key.id_prefix()), |position| doc! { "$eq": id(key, position) });
        let (filter, update) = (doc! { "_id": ids, "state": DEAD }, to_stub(doc! { "state": "purged" }, expiry));
        Ok(self.metadata::<Document>(COLLECTION).update_many(filter, update).await?.modified_count)
    }
}
