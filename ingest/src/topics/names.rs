//! Whether a new name may come into use: a feed's in its letter case, and a channel's within `limits.channels`.
//! MongoDB is asked where it answers, and never needed.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use hvdf_common::kafka::Inspector;
use hvdf_common::mongo::CatalogCache;
use hvdf_common::{ChannelKey, Context, FeedName};
use hvdf_runtime::{ApiError, ErrorKind};
use tokio::sync::Mutex;

const MONGODB_PATIENCE: Duration = Duration::from_millis(500);
/// Listing every topic is costly, so channels that are made in a row share one count.
const CENSUS_LIFE: Duration = Duration::from_secs(2);

pub(super) struct Names {
    context: Context,
    inspector: Inspector,
    census: Mutex<Option<Census>>,
}

/// All channels as of a moment, and those that this process has admitted since.
struct Census {
    taken: Instant,
    channels: HashSet<ChannelKey>,
}

impl Names {
    pub(super) fn new(context: &Context, inspector: &Inspector) -> Self {
        Self { context: context.clone(), inspector: inspector.clone(), census: Mutex::default() }
    }

    /// Refuses a channel that would be one too many.
    pub(super) async fn admit(&self, key: &ChannelKey) -> Result<(), ApiError> {
        let limit = self.context.settings().limits.channels;
        let mut slot = self.census.lock().await;
        let census = match &mut *slot {
            Some(census) if census.taken.elapsed() < CENSUS_LIFE => census,
            stale => {
                let mut channels: HashSet<_> = self.topics().await?.into_iter().map(|(key, _)| key).collect();
                // A configuration of the original's costs nothing until its channel is written to.
                let saved = self.context.catalog().all().into_iter().filter(|record| record.revision.is_some());
                channels.extend(saved.map(|record| record.key.clone()));
                stale.insert(Census { taken: Instant::now(), channels })
            }
        };
        if census.channels.len() >= limit && !census.channels.contains(key) {
            let message = format!("channel {key}: there are {limit} channels already, which is limits.channels");
            return Err(ApiError::new(ErrorKind::TooLarge, message));
        }
        census.channels.insert(key.clone());
        Ok(())
    }

    /// Frees the place of a channel that was deleted, or could not be made.
    pub(super) async fn release(&self, key: &ChannelKey) {
        if let Some(census) = &mut *self.census.lock().await {
            census.channels.remove(key);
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
        let listing = tokio::spawn(async move { client.list_database_names().await });
        match tokio::time::timeout(MONGODB_PATIENCE, listing).await {
            Ok(Ok(Ok(names))) => names.into_iter().find(|name| name.eq_ignore_ascii_case(feed.as_str())),
            _ => self.context.catalog().database_like(feed.as_str()),
        }
    }

    /// The spelling that holds a name which has no database yet.
    async fn first_spelling(&self, feed: &FeedName) -> Result<Option<FeedName>, ApiError> {
        let mut topics = self.topics().await?;
        topics.retain(|(key, _)| key.feed.as_str().eq_ignore_ascii_case(feed.as_str()));
        let mut spellings = self.recorded_spellings(feed);
        spellings.extend(topics.iter().map(|(key, _)| key.feed.clone()));
        if spellings.len() < 2 {
            return Ok(spellings.pop_first());
        }
        // Two were made at once. A process that did not see the other's goes ahead, so give it time to show: then the
        // one with a record or with samples wins, and among equals every process picks the same.
        tokio::time::sleep(CatalogCache::SETTLE_TIME).await;
        let mut in_use = self.recorded_spellings(feed);
        for (key, partitions) in topics {
            let name = self.context.topic_of(&key)?;
            let ends = self.inspector.ends((0..partitions).map(|number| (name.clone(), number)).collect()).await?;
            in_use.extend(ends.iter().any(|end| *end > 0).then_some(key.feed));
        }
        Ok(in_use.pop_first().or(spellings.pop_first()))
    }

    fn recorded_spellings(&self, feed: &FeedName) -> BTreeSet<FeedName> {
        let records = self.context.catalog().all();
        let feeds = records.iter().map(|record| &record.key.feed);
        feeds.filter(|other| other.as_str().eq_ignore_ascii_case(feed.as_str())).cloned().collect()
    }

    /// The channels that have a topic, with its number of partitions.
    async fn topics(&self) -> Result<Vec<(ChannelKey, i32)>, ApiError> {
        let ours = |(name, partitions): (String, i32)| Some((self.context.key_of_topic(&name)?.ok()?, partitions));
        Ok(self.inspector.topics().await?.into_iter().filter_map(ours).collect())
    }
}
