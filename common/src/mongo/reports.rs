//! What each writer last said of itself and its channels. This is how query, which has no Kafka, knows lag and who is
//! alive. Nothing of the promise rests on it.

use std::time::Duration;

use bson::{DateTime, Document, doc};
use futures_util::TryStreamExt;
use mongodb::options::WriteConcern;
use serde::{Deserialize, Serialize};

use super::client::{MongoDb, after};
use super::time_limit::in_time;
use crate::{ChannelKey, Outage};

pub(super) const COLLECTION: &str = "writers";
/// The problems and warnings of one report, which is one document however many channels are in trouble.
const MAX_TEXT_BYTES: usize = 4 << 20;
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
    /// What keeps it from storing for any channel of its pool.
    #[serde(default)]
    pub problem: Option<String>,
    /// The channels of which it has a partition, or something to say.
    pub channels: Vec<ChannelReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChannelReport {
    pub channel: ChannelKey,
    /// Those of the channel's own topic.
    pub partitions: Vec<i32>,
    /// Those of its input topics.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub input_partitions: Vec<(String, i32)>,
    /// Records of these partitions that are not stored yet.
    pub lag: i64,
    /// When the oldest of them arrived, where the writer has fetched it.
    pub oldest: Option<DateTime>,
    /// Why these partitions do not move.
    pub problem: Option<String>,
    /// What is wrong with the channel's topic, and needs an operator.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub topic_problems: Vec<String>,
    /// What puts samples at risk, or is not as the configuration asks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl ChannelReport {
    /// A report of no partition.
    pub fn new(channel: ChannelKey) -> Self {
        Self {
            channel,
            partitions: Vec::new(),
            input_partitions: Vec::new(),
            lag: 0,
            oldest: None,
            problem: None,
            topic_problems: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Each partition's number, with the name of its topic unless that is the channel's own.
    pub fn all_partitions(&self) -> impl Iterator<Item = (Option<&str>, i32)> {
        let of_input = self.input_partitions.iter().map(|(topic, number)| (Some(topic.as_str()), *number));
        self.partitions.iter().map(|number| (None, *number)).chain(of_input)
    }
}

impl WriterReport {
    /// How often a writer reports.
    pub const INTERVAL: Duration = Duration::from_secs(1);
    /// A writer that has been silent for this long counts as gone.
    pub const SILENCE: Duration = Duration::from_secs(10);

    pub fn is_live(&self) -> bool {
        !self.stopped && DateTime::now().saturating_duration_since(self.at) < Self::SILENCE
    }

    fn bound_texts(&mut self) {
        let mut total_bytes = 0;
        for channel in &mut self.channels {
            for text in channel.problem.iter_mut().chain(&mut channel.topic_problems).chain(&mut channel.warnings) {
                total_bytes += text.len();
                if total_bytes > MAX_TEXT_BYTES {
                    *text = "see the writer's log".to_owned();
                }
            }
        }
    }
}

impl MongoDb {
    /// Waits for the primary alone, so that a report can tell of a replica set that has no majority.
    pub async fn save_report(&self, mut report: WriterReport) -> Result<(), Outage> {
        report.bound_texts();
        let mut stored = bson::serialize_to_document(&report)?;
        stored.insert("expires", after(KEPT));
        let reports = self.metadata::<Document>(COLLECTION);
        let save = reports.replace_one(doc! { "_id": &report.id }, stored).upsert(true);
        in_time(save.write_concern(WriteConcern::nodes(1))).await?;
        Ok(())
    }

    /// The reports of the last day, newest first. With a `channel`, each lists only that one.
    pub async fn writer_reports(&self, channel: Option<&ChannelKey>) -> Result<Vec<WriterReport>, Outage> {
        const MOST: i64 = 1000;
        let projection = channel.map(|channel| {
            let only = doc! { "input": "$channels", "cond": { "$eq": ["$$this.channel", channel.to_string()] } };
            doc! { "pool": 1, "at": 1, "stopped": 1, "problem": 1, "channels": { "$filter": only } }
        });
        let reports = self.metadata::<WriterReport>(COLLECTION);
        let find = reports.find(doc! {}).sort(doc! { "at": -1 }).limit(MOST).projection(projection.unwrap_or_default());
        Ok(in_time(async { find.await?.try_collect().await }).await?)
    }
}
