//! A channel as one round sees it: where the round's samples go.

use std::sync::Arc;

use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, MongoDb, Slice, SliceToWrite};
use hvdf_common::{Outage, SliceId, TopicName};

use crate::avro::Found;
use crate::channel_state::ChannelState;
use crate::stall::Stall;
use crate::writer::Writer;

#[derive(Clone)]
pub(super) struct Destination {
    pub(super) writer: Arc<Writer>,
    /// Fenced for this round.
    pub(super) mongo: MongoDb,
    pub(super) channel: Arc<Channel>,
    /// An earlier round, perhaps under another configuration, may have stored or refused these samples.
    pub(super) is_catching_up: bool,
    /// The topic that the samples come from, unless that is a channel's own.
    pub(super) input_topic: Option<TopicName>,
    /// They come through another channel's listener.
    pub(super) is_forwarded: bool,
    entry: CatalogEntry,
    state: Arc<ChannelState>,
}

impl Destination {
    pub(super) fn new(
        writer: Arc<Writer>,
        mongo: MongoDb,
        entry: CatalogEntry,
        is_catching_up: bool,
        input_topic: Option<TopicName>,
    ) -> Result<Self, Outage> {
        let channel = writer.pool.writable_channel(&entry)?;
        let state = writer.channels.of(&channel.key);
        Ok(Self { writer, mongo, channel, is_catching_up, input_topic, is_forwarded: false, entry, state })
    }

    /// The channel that a listener of this one passes its samples to.
    pub(super) fn forwarded_to(&self, entry: CatalogEntry) -> Result<Self, Outage> {
        let target =
            Self::new(self.writer.clone(), self.mongo.clone(), entry, self.is_catching_up, self.input_topic.clone())?;
        Ok(Self { is_forwarded: true, ..target })
    }

    /// Pins the configuration, which has to come before the first write under it.
    pub(super) async fn pinned(mut self) -> Result<Self, Stall> {
        if !self.entry.pinned {
            self.entry = self.mongo.pin(self.entry.clone()).await.map_err(|outage| self.stall(outage))?;
            // The first save of an entry settles its `finds_time`.
            self.channel = self.writer.pool.writable_channel(&self.entry)?;
        }
        Ok(self)
    }

    pub(super) async fn schema(&self, id: u32) -> Result<Option<Found>, Outage> {
        self.writer.schemas.find(&self.mongo, &self.entry, id).await
    }

    /// An outage past the end of the chain, which the channel's `retry` covers.
    pub(super) fn stall(&self, outage: Outage) -> Stall {
        self.state.forget_slices();
        Stall { outage, retry: self.channel.chain.retry() }
    }

    /// A slice, which is made if it is missing.
    pub(super) async fn slice_to_write(&self, id: SliceId) -> Result<Slice, Outage> {
        if let Some(slice) = self.cached_slice(id) {
            return Ok(slice);
        }
        let SliceToWrite { slice, warning } = self.mongo.ensure_slice(&self.channel, id).await?;
        if let Some(warning) = warning {
            tracing::warn!(slice = ?slice.name(), "{warning}");
            *self.state.slice_warning.lock() = Some(warning);
        }
        self.confirm_channel().await?;
        self.state.keep_slice(&self.entry, id, slice.clone());
        Ok(slice)
    }

    pub(super) async fn existing_slice(&self, id: SliceId) -> Result<Option<Slice>, Outage> {
        if let Some(slice) = self.cached_slice(id) {
            return Ok(Some(slice));
        }
        let slice = self.mongo.open_slice(&self.channel.key, id).await?;
        if slice.is_some() {
            self.confirm_channel().await?;
        }
        Ok(slice)
    }

    fn cached_slice(&self, id: SliceId) -> Option<Slice> {
        self.state.slice(&self.entry, id).map(|slice| slice.through(&self.mongo))
    }

    /// A collection that was just opened is this channel's, and not a later one's of the same name, only if the channel
    /// still stands.
    async fn confirm_channel(&self) -> Result<(), Outage> {
        let current = self.mongo.catalog_entry(&self.channel.key).await?;
        if current.deleting || current.incarnation != self.entry.incarnation {
            return Err(Outage::stale("the channel was deleted"));
        }
        Ok(())
    }
}
