//! Whether a channel has data. The queue is looked at before the slices: a writer stores a sample before it moves its
//! progress, so a sample on its way is seen in one or the other.

use bson::doc;
use hvdf_common::{ChannelKey, PartitionId};
use hvdf_runtime::ApiError;

use crate::Ingest;

impl Ingest {
    /// Where the channel has data, in words that follow "it has".
    pub(super) async fn occupancy(&self, key: &ChannelKey) -> Result<Option<String>, ApiError> {
        if self.has_queued(key).await? {
            return Ok(Some("samples queued in Kafka".into()));
        }
        for source in self.forwarding(&key.feed).await?.sources_of(&key.channel) {
            if self.has_queued(&ChannelKey { feed: key.feed.clone(), channel: source.clone() }).await? {
                return Ok(Some(format!("samples on their way from the channel {source}")));
            }
        }
        let mongo = self.context.mongo();
        for name in mongo.slice_names(key).await? {
            if let Some(slice) = mongo.open_slice(key, name).await?
                && !slice.find(doc! {}, 1).await?.is_empty()
            {
                return Ok(Some("stored samples".into()));
            }
        }
        Ok(None)
    }

    async fn has_queued(&self, key: &ChannelKey) -> Result<bool, ApiError> {
        let Some((name, info)) = self.topics.describe(key).await? else { return Ok(false) };
        let ids: Vec<_> =
            (0..info.partitions).map(|number| (key.clone(), PartitionId { topic: info.id, number })).collect();
        let progress = self.context.mongo().progress_of(&ids).await?;
        let starts = self.topics.inspector.starts(info.partitions_of(&name)).await?;
        let ends = self.topics.inspector.ends(info.partitions_of(&name)).await?;
        Ok(progress.into_iter().zip(starts).zip(ends).any(|((next, start), end)| next.unwrap_or(0).max(start) < end))
    }
}
