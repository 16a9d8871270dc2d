//! Changes a feed's defaults. A channel without a catalog entry follows them, so those that exist get an entry first.

use hvdf_common::channel::Channel;
use hvdf_common::mongo::CatalogCache;
use hvdf_common::{FeedName, Outage};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;

impl Ingest {
    /// `channel` stands for any new channel of its feed.
    pub(crate) async fn set_defaults(&self, channel: &Channel) -> Result<(), ApiError> {
        let (feed, mongo) = (&channel.key.feed, self.context.mongo());
        refuse_what_one_channel_must_own(channel)?;
        self.await_catalog().await?;
        self.check_against_others(channel).await?;
        self.topics.check_feed(feed).await?;
        let limit = self.context.settings().limits.channels;
        if mongo.count_other_defaults(feed).await? >= limit as u64 {
            let message = format!("feed {feed}: {limit} feeds have defaults already, which is limits.channels");
            return Err(ApiError::new(ErrorKind::TooLarge, message));
        }
        self.change_defaults(feed, mongo.save_defaults(feed, &channel.config.to_string())).await
    }

    pub(crate) async fn remove_defaults(&self, feed: &FeedName) -> Result<(), ApiError> {
        let mongo = self.context.mongo();
        if mongo.defaults(feed).await?.is_none() {
            return Ok(());
        }
        self.change_defaults(feed, mongo.remove_defaults(feed)).await
    }

    /// Returns once every process knows of the change.
    async fn change_defaults(
        &self,
        feed: &FeedName,
        change: impl Future<Output = Result<(), Outage>>,
    ) -> Result<(), ApiError> {
        let mongo = self.context.mongo();
        let saved = mongo.catalog_entries(Some(feed)).await?;
        let topics = self.topics.inspector.topics().await?;
        let with_topic = topics.iter().filter_map(|(topic, _)| self.context.channel_topic(topic)).map(|(key, _)| key);
        let with_slices = mongo.channels_with_slices(feed).await?;
        for key in with_topic.filter(|key| key.feed == *feed).chain(with_slices) {
            if saved.binary_search_by(|entry| entry.key.cmp(&key)).is_err() {
                let entry = mongo.catalog_entry(&key).await?;
                if entry.revision.is_none() && !entry.from_original {
                    // If it fails, somebody else has just saved it.
                    mongo.save_channel(&entry).await?;
                }
            }
        }
        change.await?;
        tokio::time::sleep(CatalogCache::SETTLE_TIME).await;
        Ok(())
    }
}

fn refuse_what_one_channel_must_own(channel: &Channel) -> Result<(), ApiError> {
    let mut faults = Vec::new();
    if !channel.input.topics.is_empty() {
        faults
            .push("input.topics: only one channel can read a topic, so name it in that channel's configuration".into());
    }
    if let Some(target) = channel.forwards_to().next() {
        faults.push(format!(
            "listeners: the channel {target} would start with this listener too, and pass its samples to itself"
        ));
    }
    if faults.is_empty() { Ok(()) } else { Err(ApiError::many(ErrorKind::InvalidConfiguration, faults)) }
}
