//! Whether a new name may come into use: a feed's in its letter case, and a channel's within `limits.channels`.
//! MongoDB is asked where it answers, and never needed.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use hvdf_common::kafka::Inspector;
use hvdf_common::mongo::CatalogCache;
use hvdf_common::{ChannelKey, Context, FeedName, TopicName};
use hvdf_runtime::{ApiError, ErrorKind};
use tokio::sync::Mutex;

use super::MONGODB_TIMEOUT;

/// Listing every topic is costly, so channels that are made in a row share one listing.
const LISTING_LIFE: Duration = Duration::from_secs(2);

pub(super) struct Names {
    context: Context,
    inspector: Inspector,
    listing: Mutex<Option<Listing>>,
}

/// All channels as of a moment, and those that this process has admitted since.
struct Listing {
    taken: Instant,
    channels: HashSet<ChannelKey>,
}

impl Names {
    pub(super) fn new(context: &Context, inspector: &Inspector) -> Self {
        Self { context: context.clone(), inspector: inspector.clone(), listing: Mutex::default() }
    }

    /// Refuses a channel that would be one too many.
    pub(super) async fn admit(&self, key: &ChannelKey) -> Result<(), ApiError> {
        let limit = self.context.settings().limits.channels;
        let mut slot = self.listing.lock().await;
        let listing = match &mut *slot {
            Some(listing) if listing.taken.elapsed() < LISTING_LIFE => listing,
            stale => {
                let mut channels: HashSet<_> = self.topics().await?.into_iter().map(|(key, ..)| key).collect();
                // A configuration of the original's costs nothing until its channel is written to.
                let saved = self.context.catalog().all().into_iter().filter(|entry| entry.revision.is_some());
                channels.extend(saved.map(|entry| entry.key.clone()));
                stale.insert(Listing { taken: Instant::now(), channels })
            }
        };
        if listing.channels.len() >= limit && !listing.channels.contains(key) {
            let message = format!("channel {key}: there are {limit} channels already, which is limits.channels");
            return Err(ApiError::new(ErrorKind::TooLarge, message));
        }
        listing.channels.insert(key.clone());
        Ok(())
    }

    /// Stops counting a channel that was deleted, or could not be made.
    pub(super) async fn release(&self, key: &ChannelKey) {
        if let Some(listing) = &mut *self.listing.lock().await {
            listing.channels.remove(key);
        }
    }

    pub(super) fn has_database(&self, feed: &FeedName) -> bool {
        self.context.catalog().database_like(feed.as_str()).is_some_and(|name| name == feed.as_str())
    }

    /// Refuses a feed whose name another feed has in another letter case.
    pub(super) async fn check_feed(&self, feed: &FeedName) -> Result<(), ApiError> {
        if self.has_database(feed) {
            return Ok(());
        }
        let first = match self.database_like(feed).await {
            Some(database) => Some(database),
            None => self.first_spelling(feed).await?.map(|first| first.to_string()),
        };
        let Some(first) = first.filter(|first| first != feed.as_str()) else { return Ok(()) };
        let message = format!("feed {feed}: {first} exists, and MongoDB allows no two names that differ only by case");
        Err(ApiError::new(ErrorKind::Conflict, message))
    }

    async fn database_like(&self, feed: &FeedName) -> Option<String> {
        let client = self.context.mongo().client().clone();
        let databases = tokio::spawn(async move { client.list_database_names().await });
        match tokio::time::timeout(MONGODB_TIMEOUT, databases).await {
            Ok(Ok(Ok(names))) => names.into_iter().find(|name| name.eq_ignore_ascii_case(feed.as_str())),
            _ => self.context.catalog().database_like(feed.as_str()),
        }
    }

    /// The spelling that holds a name which has no database yet.
    async fn first_spelling(&self, feed: &FeedName) -> Result<Option<FeedName>, ApiError> {
        let mut topics = self.topics().await?;
        topics.retain(|(key, ..)| key.feed.as_str().eq_ignore_ascii_case(feed.as_str()));
        let mut spellings = self.catalog_spellings(feed);
        spellings.extend(topics.iter().map(|(key, ..)| key.feed.clone()));
        if spellings.len() < 2 {
            return Ok(spellings.pop_first());
        }
        // Two were made at once. A process that did not see the other's goes ahead, so give it time to show: then the
        // one with a catalog entry or with samples wins, and among equals every process picks the same.
        tokio::time::sleep(CatalogCache::SETTLE_TIME).await;
        let mut in_use = self.catalog_spellings(feed);
        for (key, name, partitions) in topics {
            let ends = self.inspector.ends((0..partitions).map(|number| (name.clone(), number)).collect()).await?;
            in_use.extend(ends.iter().any(|end| *end > 0).then_some(key.feed));
        }
        Ok(in_use.pop_first().or(spellings.pop_first()))
    }

    fn catalog_spellings(&self, feed: &FeedName) -> BTreeSet<FeedName> {
        let entries = self.context.catalog().all();
        let feeds = entries.iter().map(|entry| &entry.key.feed);
        feeds.filter(|other| other.as_str().eq_ignore_ascii_case(feed.as_str())).cloned().collect()
    }

    /// The channels that have a topic, with its name and its number of partitions.
    async fn topics(&self) -> Result<Vec<(ChannelKey, TopicName, i32)>, ApiError> {
        let ours = |(name, partitions): (String, i32)| {
            self.context.channel_topic(&name).map(|(key, name)| (key, name, partitions))
        };
        Ok(self.inspector.topics().await?.into_iter().filter_map(ours).collect())
    }
}
