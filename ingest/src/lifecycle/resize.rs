//! Gives an empty channel another number of partitions. Kafka cannot lower it, so the topic is made again.
//!
//! The topic is sealed from before the last look for data until it is gone: the brokers refuse every record. So no
//! acknowledged sample is deleted with it, not a direct producer's, nor that of an ingest that has not seen the mark.

use std::sync::Arc;

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{KafkaFailure, TopicConfig, TopicInfo};
use hvdf_common::mongo::{CatalogCache, CatalogEntry};
use hvdf_common::{TopicName, failpoint};
use hvdf_runtime::{ApiError, ErrorKind};

use super::mark::Mark;
use crate::Ingest;

enum Outcome {
    Resized,
    HasData,
}

impl Ingest {
    /// Answers the catalog entry, unpinned and with its old configuration, once the topic is as `channel` asks. `None`
    /// where the entry has changed or the channel has data after all.
    pub(super) async fn resize(
        &self,
        mut entry: CatalogEntry,
        channel: &Arc<Channel>,
        (name, info): &(TopicName, TopicInfo),
    ) -> Result<Option<CatalogEntry>, ApiError> {
        let admin = &self.topics.admin;
        // Without this check, a missing ACL would show only once the old topic is gone.
        admin.check_may_create(name, channel).await?;
        let config = self.topics.inspector.config(name).await?;
        entry.resizing = true;
        entry.pinned = false;
        let Some(mut mark) = Mark::take(&self.context, entry).await? else { return Ok(None) };
        let steps = async {
            // First the mark turns requests away with a clear answer, then the seal reaches every broker.
            tokio::time::sleep(CatalogCache::SETTLE_TIME).await;
            admin.seal(name, &config).await?;
            tokio::time::sleep(CatalogCache::SETTLE_TIME / 2).await;
            if self.occupancy(&channel.key).await?.is_some() {
                return Ok(Outcome::HasData);
            }
            failpoint::crash_at("resize-before-delete");
            admin.delete(name, info.id).await?;
            failpoint::crash_at("resize-after-delete");
            self.topics.recreate(name, channel, &config).await?;
            Ok(Outcome::Resized)
        };
        match mark.guard(steps).await {
            Ok(Outcome::Resized) => Ok(Some(mark.lift().await?)),
            Ok(Outcome::HasData) => self.abandon_resizing(mark, Some(&config)).await.map(|()| None),
            Err(refusal) if refusal.kind() == ErrorKind::Conflict => {
                self.abandon_resizing(mark, Some(&config)).await?;
                Err(refusal)
            }
            // A request to delete the topic may still be on its way, so the seal stays until the mark is taken over.
            Err(outage) => Err(outage),
        }
    }

    /// Opens the channel again under its old configuration. A topic that is gone is made by the next write.
    pub(super) async fn abandon_resizing(&self, mut mark: Mark, before: Option<&TopicConfig>) -> Result<(), ApiError> {
        let key = mark.entry.key.clone();
        let channel = self.context.channel(&mark.entry).or_else(|_| self.context.channel(&CatalogEntry::blank(key)))?;
        let unseal = async {
            let Some((name, _)) = self.topics.describe(&channel.key).await? else { return Ok(()) };
            match self.topics.admin.unseal(&name, &channel, before).await {
                // Whoever may not read or change the topic's settings has most likely not sealed it.
                Err(refusal @ KafkaFailure::Refused(_)) => {
                    tracing::warn!(topic = %name, "if the topic has max.message.bytes=0, remove that: {refusal}");
                    Ok(())
                }
                outcome => Ok(outcome?),
            }
        };
        mark.guard(unseal).await?;
        Ok(mark.lift().await.map(drop)?)
    }
}
