//! Counts a range delete's samples, and puts it in the catalog with its cut. Writers do the rest.

use std::time::{Duration, Instant};

use bson::oid::ObjectId;
use hvdf_common::criteria::failed_read;
use hvdf_common::kafka::TopicPartition;
use hvdf_common::mongo::{CatalogEntry, Conditions, CutPoint, RangeDelete};
use hvdf_common::plugin::read::{ReadError, Window};
use hvdf_common::{ChannelKey, Outage, PartitionId, Position, SliceMap, TopicName};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;
use crate::channels::refuse_if_marked;
use crate::publish::within_kafka_time;

/// Each round reads those of its channel.
const MAX_PENDING: usize = 32;
/// A replay reads those that it meets.
const MAX_REMEMBERED: u64 = 10_000;
const MAX_ATTEMPTS: usize = 50;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A partition whose samples reach a channel.
struct Inflow {
    /// The channel that reads it.
    channel: ChannelKey,
    id: PartitionId,
    in_kafka: TopicPartition,
}

impl Ingest {
    /// How many samples a read would return. It also shows whether MongoDB takes the filter.
    pub(crate) async fn count_range(
        &self,
        key: &ChannelKey,
        window: Window,
        conditions: &Conditions,
    ) -> Result<u64, ApiError> {
        let busy = |_| ApiError::new(ErrorKind::Overloaded, "too many range deletes are being counted");
        let _permit = self.range_counts.try_acquire().map_err(busy)?;
        let (mongo, max_time) = (self.context.mongo(), self.context.settings().query.timeout);
        let (entry, names) = SliceMap::look_up(mongo, key).await?;
        let map = SliceMap::new(&self.context.channel(&entry)?, &entry, &names, hvdf_plugins::reader_of);
        let count = async {
            let mut count = 0;
            for part in map.parts_in(window) {
                let mut selection = conditions.applied_to(part.selection(mongo, max_time));
                selection.may_cache = false;
                count += part.reader.count(&selection).await?;
            }
            Ok(count)
        };
        let count = tokio::time::timeout(max_time, count).await.unwrap_or(Err(ReadError::TimeLimit));
        count.map_err(|error| failed_read(error, conditions.filter.is_some()))
    }

    /// Answers the delete's id. `None` where there can be nothing to delete.
    pub(crate) async fn request_range_delete(
        &self,
        key: &ChannelKey,
        window: Window,
        conditions: &Conditions,
    ) -> Result<Option<ObjectId>, ApiError> {
        let mongo = self.context.mongo();
        let inflows = within_kafka_time(self.inflows(key)).await?;
        if window.is_empty() || (inflows.is_empty() && mongo.slice_names(key).await?.is_empty()) {
            return Ok(None);
        }
        let starts = self.topics.inspector.starts(in_kafka(&inflows)).await?;
        let starts: Vec<_> = cut_at(&inflows, starts).iter().map(|point| point.position).collect();
        if mongo.forget_deletes(key, &starts).await? >= MAX_REMEMBERED {
            let message = format!("channel {key}: it has had {MAX_REMEMBERED} range deletes within its retention");
            return Err(ApiError::new(ErrorKind::Overloaded, message));
        }
        let delete = RangeDelete::new(window, conditions)?;
        self.save_with_cut(key, &inflows, |entry, cut| {
            if entry.range_deletes.len() >= MAX_PENDING {
                let message = format!("channel {key}: {MAX_PENDING} range deletes wait for its writers already");
                return Err(ApiError::new(ErrorKind::Overloaded, message));
            }
            let mut delete = delete.clone();
            delete.cut = cut;
            entry.range_deletes.push(delete);
            entry.has_range_deletes = true;
            Ok(true)
        })
        .await?;
        // A round that began before that save may store samples from after the cut, so the cut moves past them.
        self.save_with_cut(key, &inflows, |entry, cut| {
            let own = entry.range_deletes.last_mut().filter(|last| last.id == delete.id && last.count.is_none());
            Ok(own.filter(|own| own.cut != cut).map(|own| own.cut = cut).is_some())
        })
        .await?;
        Ok(Some(delete.id))
    }

    /// `change` says whether the entry is to be saved. The cut is taken after the entry is read, so that the cuts of a
    /// channel's deletes rise in their order.
    async fn save_with_cut(
        &self,
        key: &ChannelKey,
        inflows: &[Inflow],
        change: impl Fn(&mut CatalogEntry, Vec<CutPoint>) -> Result<bool, ApiError>,
    ) -> Result<(), ApiError> {
        let mongo = self.context.mongo();
        for _ in 0..MAX_ATTEMPTS {
            let mut entry = mongo.catalog_entry(key).await?;
            refuse_if_marked(&entry)?;
            let ends = self.topics.inspector.ends(in_kafka(inflows)).await?;
            if !change(&mut entry, cut_at(inflows, ends))? || mongo.save_channel(&entry).await?.is_some() {
                return Ok(());
            }
        }
        Err(Outage::new(format!("channel {key}: others keep changing it")).into())
    }

    /// The partitions of a channel's own topic and its input topics, and of all channels whose listeners reach it.
    async fn inflows(&self, key: &ChannelKey) -> Result<Vec<Inflow>, ApiError> {
        let upstream = self.forwarding(&key.feed).await?.sources_of(&key.channel).into_iter();
        let mut inflows = Vec::new();
        for key in upstream.map(|channel| ChannelKey { feed: key.feed.clone(), channel }).chain([key.clone()]) {
            let entry = self.context.mongo().catalog_entry(&key).await?;
            let inputs: Vec<_> = entry.input_topics.iter().map(|topic| TopicName::assigned(&topic.name)).collect();
            let own = self.topics.describe(&key).await?.map(|(name, info)| (name, info, info.id));
            let found = if inputs.is_empty() { None } else { Some(self.topics.inspector.descriptions(inputs).await?) };
            let found = found.into_iter().flat_map(|descriptions| descriptions.found);
            let inputs = found.map(|(name, topic)| (name, topic.info, entry.id_in_positions(topic.info.id)));
            for (name, info, topic) in own.into_iter().chain(inputs) {
                inflows.extend(info.partitions_of(&name).into_iter().map(|in_kafka| Inflow {
                    channel: key.clone(),
                    id: PartitionId { topic, number: in_kafka.1 },
                    in_kafka,
                }));
            }
        }
        Ok(inflows)
    }

    /// How many samples a delete has removed. `None` unless it has ended within `ingest.wait_timeout`.
    pub(crate) async fn await_range_delete(&self, key: &ChannelKey, id: ObjectId) -> Result<Option<u64>, ApiError> {
        let began = Instant::now();
        while began.elapsed() < self.context.settings().ingest.wait_timeout {
            tokio::time::sleep(POLL_INTERVAL).await;
            let Ok(Some(ended)) = self.context.mongo().ended_delete(key, id).await else { continue };
            return match ended.failure {
                Some(reason) => Err(ApiError::new(ErrorKind::Conflict, format!("the delete was given up: {reason}"))),
                None => Ok(ended.delete.count.map(i64::unsigned_abs)),
            };
        }
        Ok(None)
    }
}

fn in_kafka(inflows: &[Inflow]) -> Vec<TopicPartition> {
    inflows.iter().map(|inflow| inflow.in_kafka.clone()).collect()
}

fn cut_at(inflows: &[Inflow], offsets: Vec<i64>) -> Vec<CutPoint> {
    let point = |(inflow, offset): (&Inflow, i64)| CutPoint {
        channel: inflow.channel.clone(),
        position: Position { partition: inflow.id, offset, index: 0 },
    };
    inflows.iter().zip(offsets).map(point).collect()
}
