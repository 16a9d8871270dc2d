//! The catalog, with an entry for each channel. Every change to an entry is a compare-and-set on its revision.

use std::sync::Arc;

use bson::oid::ObjectId;
use bson::{Bson, DateTime, Document, doc};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::client::{MongoDb, prefix_range};
use super::conversion::{Conversion, CopyProgress};
use super::errors::{error_code, is_duplicate};
use super::input_topic::InputTopic;
use super::range_deletes::RangeDelete;
use super::time_limit::in_time;
use crate::{ChannelKey, FeedName, Generation, Outage};

pub(super) const COLLECTION: &str = "channels";
const ORIGINAL_DATABASE: &str = "config";
const ORIGINAL_PREFIX: &str = "hvdf_channels_";
/// Hosted and sharded clusters keep users out of the `config` database.
const NO_ACCESS: [i32; 3] = [13, 20, 8000];
const LOSSES_KEPT: i32 = 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CatalogEntry {
    #[serde(rename = "_id")]
    pub key: ChannelKey,
    /// Tells this channel from an earlier one of its name. `None` until the entry is saved.
    pub incarnation: Option<ObjectId>,
    /// New with each save. `None` until the entry is saved.
    pub revision: Option<ObjectId>,
    /// As JSON text, since its keys may have dots and `$`. `None` where nobody configured the channel.
    pub config: Option<Arc<str>>,
    /// The configuration is one that the original HVDF stored.
    pub from_original: bool,
    /// A writer sets this before it stores anything under the configuration. A PUT that would change the layout first
    /// clears it and then looks for data, so that either the PUT sees the data or its save fails.
    pub pinned: bool,
    /// The channel is being deleted: nothing is accepted or stored.
    pub deleting: bool,
    /// Beside `deleting`: only the topic goes, to be made again with another number of partitions. The channel stays.
    #[serde(default)]
    pub resizing: bool,
    /// The channel's topic has its fallback name, see [`TopicName`](crate::TopicName). Only the state reads this: Kafka is
    /// the authority.
    #[serde(default)]
    pub fallback_topic: bool,
    /// A sample without `ts` takes its time from a field such as `timestamp`. It is fixed when the entry is first saved,
    /// and false for the channels of the first release and of the original HVDF.
    #[serde(default)]
    pub finds_time: bool,
    /// The `input.topics` of the configuration. A process need not be able to build that to know whose they are.
    #[serde(default)]
    pub input_topics: Vec<InputTopic>,
    /// The entry is unsaved, and its configuration is the feed's defaults.
    #[serde(skip)]
    pub from_defaults: bool,
    /// That of the collections which have the configuration's layout.
    #[serde(default)]
    pub generation: Generation,
    /// Set while the generation before still has samples.
    #[serde(default)]
    pub conversion: Option<Conversion>,
    /// It moves without a new revision, so that a conversion keeps no PUT from saving. Only a fresh entry has it right.
    #[serde(default, skip_serializing)]
    pub(super) copy_progress: Option<CopyProgress>,
    /// Those that have not ended, in the order in which they are applied.
    #[serde(default)]
    pub range_deletes: Vec<RangeDelete>,
    /// Whether the channel has ever had one, so that a replay must look them up.
    #[serde(default)]
    pub has_range_deletes: bool,
    /// The latest records that Kafka removed before they were stored.
    #[serde(default, skip_serializing)]
    pub losses: Vec<Loss>,
}

/// The offsets `from..to` of a partition, which Kafka removed before they were stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Loss {
    /// The input topic. `None` for the channel's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    pub partition: i32,
    pub from: i64,
    pub to: i64,
    pub at: DateTime,
}

impl CatalogEntry {
    /// The entry of a channel that nobody has configured or written to.
    pub fn blank(key: ChannelKey) -> Self {
        Self {
            key,
            incarnation: None,
            revision: None,
            config: None,
            from_original: false,
            pinned: false,
            deleting: false,
            resizing: false,
            fallback_topic: false,
            finds_time: true,
            input_topics: Vec::new(),
            from_defaults: false,
            generation: 0,
            conversion: None,
            copy_progress: None,
            range_deletes: Vec::new(),
            has_range_deletes: false,
            losses: Vec::new(),
        }
    }

    /// The entry of a channel that does not exist yet, in a feed that may have defaults.
    pub(super) fn new(key: ChannelKey, defaults: Option<Arc<str>>) -> Self {
        Self { from_defaults: defaults.is_some(), config: defaults, ..Self::blank(key) }
    }

    fn of_original(feed: &FeedName, mut stored: Document) -> Option<Self> {
        let key = ChannelKey::new(feed.as_str(), stored.remove("_id")?.as_str()?).ok()?;
        let config = Bson::Document(stored).into_relaxed_extjson().to_string();
        Some(Self { config: Some(config.into()), from_original: true, finds_time: false, ..Self::blank(key) })
    }
}

impl MongoDb {
    /// A channel's entry: ours, or else one made of the original's configuration, or else a new one.
    pub async fn catalog_entry(&self, key: &ChannelKey) -> Result<CatalogEntry, Outage> {
        if let Some(entry) = self.saved_entry(key).await? {
            return Ok(entry);
        }
        if let Some(original) = self.original_entries(&key.feed, doc! { "_id": key.channel.as_str() }).await?.pop() {
            return Ok(original);
        }
        let defaults = self.defaults(&key.feed).await?;
        if defaults.is_some() && self.has_slices(key).await? {
            // They are the original's, unless a writer has just saved the entry and made them.
            return Ok(self.saved_entry(key).await?.unwrap_or_else(|| CatalogEntry::blank(key.clone())));
        }
        Ok(CatalogEntry::new(key.clone(), defaults))
    }

    async fn saved_entry(&self, key: &ChannelKey) -> Result<Option<CatalogEntry>, Outage> {
        Ok(in_time(self.metadata(COLLECTION).find_one(doc! { "_id": key.to_string() })).await?)
    }

    /// Our entries of all channels, or of one feed's.
    pub async fn catalog_entries(&self, feed: Option<&FeedName>) -> Result<Vec<CatalogEntry>, Outage> {
        let prefix = feed.map(|feed| format!("{feed}/")).unwrap_or_default();
        self.find_all(COLLECTION, doc! { "_id": prefix_range(&prefix) }).await
    }

    /// The [`finds_time`](CatalogEntry::finds_time) that a channel has, or will have once its entry is saved.
    pub async fn finds_time(&self, key: &ChannelKey) -> Result<bool, Outage> {
        // In this order: a writer saves the entry before it makes a slice.
        let has_slices = self.has_slices(key).await?;
        let entry = self.catalog_entry(key).await?;
        Ok(entry.finds_time && (entry.revision.is_some() || !has_slices))
    }

    /// Slices without an entry are the original's, of a channel that nobody configured.
    async fn has_slices(&self, key: &ChannelKey) -> Result<bool, Outage> {
        Ok(!self.slice_names(key).await?.is_empty())
    }

    /// Saves an entry that was read and then changed. `None` where somebody else has saved or removed it since.
    pub async fn save_channel(&self, entry: &CatalogEntry) -> Result<Option<CatalogEntry>, Outage> {
        let incarnation = Some(entry.incarnation.unwrap_or_default());
        let mut saved =
            CatalogEntry { incarnation, revision: Some(ObjectId::new()), from_defaults: false, ..entry.clone() };
        let channels = self.metadata::<CatalogEntry>(COLLECTION);
        let Some(revision) = entry.revision else {
            saved.finds_time &= !self.has_slices(&entry.key).await?;
            return match in_time(channels.insert_one(&saved)).await {
                Err(error) if is_duplicate(&error) => Ok(None),
                inserted => Ok(inserted.map(|_| Some(saved))?),
            };
        };
        let filter = doc! { "_id": entry.key.to_string(), "revision": revision };
        let update = doc! { "$set": bson::serialize_to_document(&saved)? };
        let updated = in_time(channels.update_one(filter, update)).await?;
        Ok((updated.matched_count == 1).then_some(saved))
    }

    /// The last step of deleting a channel. The original's configuration goes too, or it would take effect again.
    /// `false` where somebody else has saved or removed the entry since it was read.
    pub async fn remove_channel(&self, entry: &CatalogEntry) -> Result<bool, Outage> {
        let original = self.original_collection(&entry.key.feed);
        unless_kept_out(in_time(original.delete_one(doc! { "_id": entry.key.channel.as_str() })).await.map(drop))?;
        let filter = doc! { "_id": entry.key.to_string(), "revision": entry.revision };
        Ok(in_time(self.metadata::<Document>(COLLECTION).delete_one(filter)).await?.deleted_count == 1)
    }

    /// Marks an entry's configuration as one under which samples are stored, and answers the saved entry.
    pub async fn pin(&self, mut entry: CatalogEntry) -> Result<CatalogEntry, Outage> {
        if entry.pinned {
            return Ok(entry);
        }
        entry.pinned = true;
        if let Some(saved) = self.save_channel(&entry).await? {
            return Ok(saved);
        }
        // A new channel's partitions all try at once.
        let current = self.catalog_entry(&entry.key).await?;
        let has_same_config = current.config == entry.config && current.from_original == entry.from_original;
        if current.pinned && !current.deleting && has_same_config {
            Ok(current)
        } else {
            Err(Outage::stale("the configuration has changed"))
        }
    }

    /// A read, since `ping` also succeeds for a user who may do nothing.
    pub(crate) async fn probe(&self) -> Result<(), Outage> {
        in_time(self.metadata::<Document>(COLLECTION).find_one(doc! { "_id": "" })).await?;
        Ok(())
    }

    pub async fn add_loss(&self, key: &ChannelKey, loss: &Loss) -> Result<(), Outage> {
        let losses = doc! { "$each": [bson::serialize_to_document(loss)?], "$slice": -LOSSES_KEPT };
        let update = doc! { "$push": { "losses": losses } };
        in_time(self.metadata::<Document>(COLLECTION).update_one(doc! { "_id": key.to_string() }, update)).await?;
        Ok(())
    }

    /// Unsaved entries of every channel that the original configured.
    pub async fn original_channels(&self) -> Result<Vec<CatalogEntry>, Outage> {
        let database = self.client().database(ORIGINAL_DATABASE);
        let names = database.list_collection_names().filter(doc! { "name": prefix_range(ORIGINAL_PREFIX) });
        let mut entries = Vec::new();
        for name in unless_kept_out(in_time(names).await)? {
            if let Some(Ok(feed)) = name.strip_prefix(ORIGINAL_PREFIX).map(FeedName::new) {
                entries.extend(self.original_entries(&feed, doc! {}).await?);
            }
        }
        Ok(entries)
    }

    async fn original_entries(&self, feed: &FeedName, filter: Document) -> Result<Vec<CatalogEntry>, Outage> {
        let found = async { self.original_collection(feed).find(filter).await?.try_collect::<Vec<_>>().await };
        let stored = unless_kept_out(in_time(found).await)?;
        Ok(stored.into_iter().filter_map(|stored| CatalogEntry::of_original(feed, stored)).collect())
    }

    fn original_collection(&self, feed: &FeedName) -> mongodb::Collection<Document> {
        self.client().database(ORIGINAL_DATABASE).collection(&format!("{ORIGINAL_PREFIX}{feed}"))
    }
}

fn unless_kept_out<T: Default>(result: Result<T, mongodb::error::Error>) -> Result<T, Outage> {
    match result {
        Err(error) if error_code(&error).is_some_and(|code| NO_ACCESS.contains(&code)) => Ok(T::default()),
        other => Ok(other?),
    }
}
