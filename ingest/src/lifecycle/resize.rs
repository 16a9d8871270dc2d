//! Gives an empty channel another number of partitions. Kafka cannot lower it, so the topic is made again.
//!
//! The brokers refuse records from before the last look for data until the topic is gone, so no acknowledged sample goes
//! with it: not a direct producer's, nor that of an ingest that has not seen the mark.

use std::sync::Arc;

use hvdf_common::TopicName;
use hvdf_common::channel::Channel;
use hvdf_common::kafka::TopicInfo;
use hvdf_common::mongo::{CatalogCache, CatalogEntry};
use hvdf_runtime::ApiError;

use super::mark::Mark;
use crate::Ingest;
use crate::topics::Retention;

impl Ingest {
    /// Answers the record, unpinned and with its old configuration, once the topic is as `channel` asks. `None` where
    /// the record has changed or the channel has data after all.
    pub(super) async fn resize(
        &self,
        mut record: CatalogEntry,
        channel: &Arc<Channel>,
        (name, info): &(TopicName, TopicInfo),
    ) -> Result<Option<CatalogEntry>, ApiError> {
        (record.resizing, record.pinned) = (true, false);
        let Some(mut mark) = Mark::take(&self.context, record).await? else { return Ok(None) };
        let admin = &self.topics.admin;
        let remake = async {
            // First the mark turns requests away with a clear answer, then the seal reaches every broker.
            tokio::time::sleep(CatalogCache::SETTLE_TIME).await;
            admin.seal(name).await?;
            tokio::time::sleep(CatalogCache::SETTLE_TIME / 2).await;
            if self.occupancy(&channel.key).await?.is_some() {
                return Ok(false);
            }
            admin.delete(name, info.id).await?;
            self.topics.forget(&channel.key);
            admin.ensure(name, channel, None).await.map(|_| true)
        };
        if mark.guard(remake).await? {
            return Ok(Some(mark.lift().await?));
        }
        self.abandon_resizing(mark).await.map(|()| None)
    }

    /// Opens the channel again under its old configuration. A topic that is gone is made by the next write.
    pub(super) async fn abandon_resizing(&self, mut mark: Mark) -> Result<(), ApiError> {
        let key = mark.record.key.clone();
        let channel =
            self.context.channel(&mark.record).or_else(|_| self.context.channel(&CatalogEntry::blank(key)))?;
        let unseal = async {
            if let Some((name, _)) = self.topics.describe(&channel.key).await? {
                self.topics.admin.configure(&name, &channel, Retention::Keep).await?;
            }
            Ok(())
        };
        mark.guard(unseal).await?;
        Ok(mark.lift().await.map(drop)?)
    }
}
