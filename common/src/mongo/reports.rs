//! What each writer last said of itself and its channels. This is how query, which has no Kafka, knows lag and who is
//! alive. Nothing of the promise rests on it.

use std::time::Duration;

use bson::{DateTime, Document, doc};
use serde::{Deserialize, Serialize};

use super::{MongoDb, after};
use crate::{ChannelKey, Outage};

pub(super) const COLLECTION: &str = "writers";
const KEPT: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WriterReport {
    /// Names one run of one process.
    #[serde(rename = "_id")]
    pub id: String,
    pub pool: String,
    pub at: DateTime,
    /// The writer has stopped in good order.
    pub stopped: bool,
    /// The channels of which it has a partition.
    pub channels: Vec<ChannelReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChannelReport {
    pub channel: ChannelKey,
    pub partitions: Vec<i32>,
    /// Records of these partitions that are not stored yet.
    pub lag: i64,
    /// When the oldest of them arrived, where the writer has fetched it.
    pub oldest: Option<DateTime>,
    /// Why these partitions do not move.
    pub problem: Option<String>,
}

impl WriterReport {
    /// How often a writer reports.
    pub const INTERVAL: Duration = Duration::from_secs(1);
    /// A writer that has been silent for this long counts as gone.
    pub const SILENCE: Duration = Duration::from_secs(10);

    pub fn is_live(&self) -> bool {
        !self.stopped && DateTime::now().saturating_duration_since(self.at) < Self::SILENCE
    }
}

impl MongoDb {
    pub async fn save_report(&self, report: &WriterReport) -> Result<(), Outage> {
        let mut stored = bson::serialize_to_document(report)?;
        stored.insert("expires", after(KEPT));
        self.metadata::<Document>(COLLECTION).replace_one(doc! { "_id": &report.id }, stored).upsert(true).await?;
        Ok(())
    }

    /// The reports of the last day, newest first. With a `channel`, each lists only that one.
    pub async fn writer_reports(&self, channel: Option<&ChannelKey>) -> Result<Vec<WriterReport>, Outage> {
        const MOST: i64 = 1000;
        let projection = channel.map(|channel| {
            let only = doc! { "input": "$channels", "cond": { "$eq": ["$$this.channel", channel.to_string()] } };
            doc! { "pool": 1, "at": 1, "stopped": 1, "channels": { "$filter": only } }
        });
        let reports = self.metadata::<WriterReport>(COLLECTION);
        let find = reports.find(doc! {}).sort(doc! { "at": -1 }).limit(MOST).projection(projection.unwrap_or_default());
        Ok(futures_util::TryStreamExt::try_collect(find.await?).await?)
    }
}
