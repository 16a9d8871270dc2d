//! Range deletes. One waits in its channel's catalog entry until a writer has applied it, and is then kept here for as long
//! as Kafka has a record that a replay could bring back.
//!
//! A delete's *cut* divides every partition that feeds the channel. Samples before it are the delete's to remove. Those
//! after it that lie in its range are held in Kafka until it has ended, so it cannot touch them.

use std::time::Duration;

use bson::oid::ObjectId;
use bson::spec::BinarySubtype;
use bson::{Binary, Bson, DateTime, Document, RawDocument, doc};
use serde::{Deserialize, Serialize};

use super::client::{MongoDb, prefix_range};
use super::time_limit::in_time;
use crate::plugin::read::{SliceSelection, Window};
use crate::{ChannelKey, Outage, PartitionId, Position};

pub(super) const COLLECTION: &str = "range_deletes";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RangeDelete {
    pub id: ObjectId,
    pub requested: DateTime,
    first: i64,
    last: i64,
    /// Its [`Conditions`] as BSON, since their keys may have dots and `$`.
    conditions: Binary,
    pub cut: Vec<CutPoint>,
    /// How many samples it removes. It is set when the removal begins, and from then on all before the cut is stored.
    pub count: Option<i64>,
}

/// What the samples of a range delete's window must meet, as in a read.
#[derive(Debug, Clone, Default)]
pub struct Conditions {
    pub sources: Option<Vec<Bson>>,
    pub filter: Option<Document>,
}

/// Where a cut divides one partition.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CutPoint {
    /// The channel that reads the partition, and has its progress.
    pub channel: ChannelKey,
    /// The first position after the cut.
    pub position: Position,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EndedDelete {
    pub delete: RangeDelete,
    pub at: DateTime,
    /// Why it was given up.
    pub failure: Option<String>,
}

impl Conditions {
    pub fn applied_to(&self, mut selection: SliceSelection) -> SliceSelection {
        selection.sources = self.sources.clone().map(Into::into);
        selection.filter = self.filter.clone().map(Into::into);
        selection
    }
}

impl RangeDelete {
    pub fn new(window: Window, conditions: &Conditions) -> Result<Self, Outage> {
        let bytes = doc! { "sources": conditions.sources.clone(), "filter": conditions.filter.clone() }.to_vec()?;
        let conditions = Binary { subtype: BinarySubtype::Generic, bytes };
        let Window { first, last } = window;
        Ok(Self {
            id: ObjectId::new(),
            requested: DateTime::now(),
            first,
            last,
            conditions,
            cut: Vec::new(),
            count: None,
        })
    }

    pub fn window(&self) -> Window {
        Window { first: self.first, last: self.last }
    }

    pub fn conditions(&self) -> Result<Conditions, Outage> {
        let fields = Document::try_from(RawDocument::from_bytes(&self.conditions.bytes)?)?;
        let sources = fields.get_array("sources").ok().cloned();
        Ok(Conditions { sources, filter: fields.get_document("filter").ok().cloned() })
    }

    /// The partitions of its cut, each with the channel that has its progress.
    pub fn partitions(&self) -> Vec<(ChannelKey, PartitionId)> {
        self.cut.iter().map(|point| (point.channel.clone(), point.position.partition)).collect()
    }

    /// The first offset after the cut. A partition that came later lies wholly after it.
    pub fn cut_in(&self, partition: PartitionId) -> i64 {
        let mut positions = self.cut.iter().map(|point| point.position);
        positions.find(|position| position.partition == partition).map_or(0, |position| position.offset)
    }
}

fn id(key: &ChannelKey, delete: ObjectId) -> String {
    format!("{}{delete}", key.id_prefix())
}

/// Matches a delete whose cut lies past a position.
fn cuts_after(position: Position) -> Document {
    let later = doc! { "$gt": position.to_string(), "$lt": position.partition.end_of_positions() };
    doc! { "delete.cut": { "$elemMatch": { "position": later } } }
}

impl MongoDb {
    /// To be called before the delete leaves the catalog entry.
    pub async fn keep_ended_delete(&self, key: &ChannelKey, ended: &EndedDelete) -> Result<(), Outage> {
        let first_only = doc! { "$setOnInsert": bson::serialize_to_document(ended)? };
        let collection = self.metadata::<Document>(COLLECTION);
        in_time(collection.update_one(doc! { "_id": id(key, ended.delete.id) }, first_only).upsert(true)).await?;
        Ok(())
    }

    pub async fn ended_delete(&self, key: &ChannelKey, delete: ObjectId) -> Result<Option<EndedDelete>, Outage> {
        Ok(self.find_by_ids(COLLECTION, &[id(key, delete)]).await?.pop())
    }

    /// The ended deletes that have removed samples from this position on, or may have.
    pub async fn deletes_reaching(&self, key: &ChannelKey, position: Position) -> Result<Vec<RangeDelete>, Outage> {
        let mut filter = doc! { "_id": prefix_range(&key.id_prefix()), "delete.count": { "$gt": 0 } };
        filter.extend(cuts_after(position));
        let ended: Vec<EndedDelete> = self.find_all(COLLECTION, filter).await?;
        Ok(ended.into_iter().map(|ended| ended.delete).collect())
    }

    /// Those that were given up within this time.
    pub async fn failed_deletes(&self, key: &ChannelKey, within: Duration) -> Result<Vec<EndedDelete>, Outage> {
        let since = DateTime::from_millis(DateTime::now().timestamp_millis() - within.as_millis() as i64);
        let filter = doc! { "_id": prefix_range(&key.id_prefix()), "failure": { "$ne": null }, "at": { "$gt": since } };
        self.find_all(COLLECTION, filter).await
    }

    /// Forgets the deletes of over a day ago that no replay can meet, given the first position of each partition that feeds
    /// the channel. Answers how many are left.
    pub async fn forget_deletes(&self, key: &ChannelKey, starts: &[Position]) -> Result<u64, Outage> {
        let of_channel = doc! { "_id": prefix_range(&key.id_prefix()) };
        let day_ago = DateTime::from_millis(DateTime::now().timestamp_millis() - hvdf_runtime::duration::DAY_MS);
        let mut needed = vec![doc! { "at": { "$gt": day_ago } }];
        needed.extend(starts.iter().copied().map(cuts_after));
        let collection = self.metadata::<Document>(COLLECTION);
        in_time(collection.delete_many(doc! { "$and": [&of_channel, { "$nor": needed }] })).await?;
        Ok(in_time(collection.count_documents(of_channel)).await?)
    }
}
