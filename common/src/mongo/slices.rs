//! Lists, opens and creates a channel's slices.

use std::collections::BTreeSet;

use bson::{Bson, Document, RawDocumentBuf, doc};
use mongodb::error::Error;

use super::client::{MongoDb, prefix_range};
use super::errors::{error_code, may_refuse_option, write_errors};
use super::slice::Slice;
use crate::channel::Channel;
use crate::{ChannelKey, FeedName, Outage, SliceId, SliceName};

const NAMESPACE_EXISTS: i32 = 48;
/// The option of `create` that names a compressor. Some hosted servers refuse it.
const STORAGE_ENGINE: &str = "storageEngine";

/// A slice that exists, with its first indexes.
pub struct SliceToWrite {
    pub slice: Slice,
    /// Set where it has just been made, and not as the configuration asks.
    pub warning: Option<String>,
}

impl MongoDb {
    /// The slices of a channel that exist, by generation and then oldest first.
    pub async fn slice_names(&self, key: &ChannelKey) -> Result<Vec<SliceName>, Outage> {
        let filter = doc! { "name": prefix_range(&SliceName::prefix(&key.channel)) };
        let names = self.collection_names(&self.feed(&key.feed), filter).await?;
        let own = names.iter().filter_map(|name| SliceName::parse(name)).filter(|(channel, _)| *channel == key.channel);
        let mut slices: Vec<_> = own.map(|(_, slice)| slice).collect();
        slices.sort_unstable();
        Ok(slices)
    }

    /// The channels of a feed that have a slice.
    pub async fn channels_with_slices(&self, feed: &FeedName) -> Result<BTreeSet<ChannelKey>, Outage> {
        let names = self.collection_names(&self.feed(feed), doc! {}).await?;
        let channels = names.iter().filter_map(|name| SliceName::parse(name));
        Ok(channels.map(|(channel, _)| ChannelKey { feed: feed.clone(), channel }).collect())
    }

    /// The slices of a channel's present generation, oldest first.
    pub async fn slices(&self, channel: &Channel) -> Result<Vec<SliceId>, Outage> {
        let names = self.slice_names(&channel.key).await?.into_iter();
        Ok(names.filter(|name| name.generation == channel.generation).map(|name| name.id).collect())
    }

    /// A slice, if it exists.
    pub async fn open_slice(&self, key: &ChannelKey, slice: SliceName) -> Result<Option<Slice>, Outage> {
        let database = self.feed(&key.feed);
        let name = slice.collection(&key.channel);
        let mut found = self.list_collections(&database, doc! { "filter": { "name": &name } }).await?;
        let Some(entry) = found.pop() else { return Ok(None) };
        let Some(Bson::Binary(uuid)) = entry.get_document("info")?.get("uuid").cloned() else {
            return Err(Outage::new(format!("MongoDB: {}.{name} is not an ordinary collection", key.feed)));
        };
        let clustered = entry.get_document("options")?.contains_key("clusteredIndex");
        Ok(Some(Slice { mongo: self.clone(), database, name, uuid, clustered }))
    }

    /// A slice, made with the storage's options and its first indexes if it is missing.
    pub async fn ensure_slice(&self, channel: &Channel, id: SliceId) -> Result<SliceToWrite, Outage> {
        let mut warning = None;
        let mut slice = self.open_slice(&channel.key, channel.slice_name(id)).await?;
        if slice.is_none() {
            warning = self.create_slice(channel, id).await?;
            slice = self.open_slice(&channel.key, channel.slice_name(id)).await?;
        }
        let slice = slice.ok_or_else(|| Outage::stale("the slice was dropped"))?;
        // An empty slice may be one whose maker has not got to the indexes yet, or died first. Indexing a full one is
        // left to the tasks, where it holds up no write.
        let indexes = channel.initial_indexes();
        if !indexes.is_empty() && slice.find(doc! {}, 1).await?.is_empty() {
            for index in indexes {
                slice.create_index(index).await?;
            }
        }
        Ok(SliceToWrite { slice, warning })
    }

    /// Answers a warning where the server took the slice only without `storageEngine`.
    async fn create_slice(&self, channel: &Channel, id: SliceId) -> Result<Option<String>, Outage> {
        let mut command = doc! { "create": channel.collection(id) };
        command.extend(channel.storage.collection_options());
        let mut outcome = self.create(&channel.key, &command).await;
        let mut warning = None;
        if let Err(refusal) = &outcome
            && may_refuse_option(refusal, STORAGE_ENGINE)
            && command.remove(STORAGE_ENGINE).is_some()
        {
            let cause = Outage::from(refusal.clone());
            warning = Some(format!("slices get the server's own compression, as it refuses {STORAGE_ENGINE}: {cause}"));
            outcome = self.create(&channel.key, &command).await;
        }
        match outcome {
            Ok(reply) => write_errors(&reply).map(|_| warning),
            Err(error) if error_code(&error) == Some(NAMESPACE_EXISTS) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    async fn create(&self, key: &ChannelKey, command: &Document) -> Result<Document, Error> {
        self.write(&self.feed(&key.feed), RawDocumentBuf::try_from(command)?).await
    }
}
