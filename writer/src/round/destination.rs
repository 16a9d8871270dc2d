//! A channel as one round sees it: where the round's samples go.
//!
//! A conversion can move a time to another generation at any moment, also while this writer is frozen. So a write counts
//! only if the catalog, read again after it, still has its time at home and open where it went. The conversion copies
//! a window only after closing it, and so finds all such writes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bson::doc;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, Home, MongoDb, Slice, SliceToWrite};
use hvdf_common::{ChannelKey, Outage, SliceName, Timestamp, TopicName};

use crate::avro::Found;
use crate::channel_state::ChannelState;
use crate::stall::Stall;
use crate::writer::Writer;

/// How long a round waits for a closed window, with its memory, before its partitions start again.
const MAX_WAIT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(crate) struct Destination {
    pub(crate) writer: Arc<Writer>,
    /// Fenced for this round.
    pub(crate) mongo: MongoDb,
    pub(crate) channel: Arc<Channel>,
    pub(crate) entry: Arc<CatalogEntry>,
    /// An earlier round, perhaps under another configuration, may have stored or refused these samples.
    pub(super) is_catching_up: bool,
    /// The topic that the samples come from, unless that is a channel's own.
    pub(super) input_topic: Option<TopicName>,
    /// The channel that has read them, where they come through its listeners.
    pub(super) forwarded_from: Option<ChannelKey>,
    state: Arc<ChannelState>,
}

impl Destination {
    pub(crate) fn new(
        writer: Arc<Writer>,
        mongo: MongoDb,
        entry: CatalogEntry,
        is_catching_up: bool,
        input_topic: Option<TopicName>,
    ) -> Result<Self, Outage> {
        let channel = writer.pool.writable_channel(&entry)?;
        let state = writer.channels.of(&channel.key);
        let entry = Arc::new(entry);
        Ok(Self { writer, mongo, channel, entry, is_catching_up, input_topic, forwarded_from: None, state })
    }

    /// The channel that a listener of this one passes its samples to.
    pub(super) fn forwarded_to(&self, entry: CatalogEntry) -> Result<Self, Outage> {
        let target =
            Self::new(self.writer.clone(), self.mongo.clone(), entry, self.is_catching_up, self.input_topic.clone())?;
        Ok(Self { forwarded_from: Some(self.first_channel().clone()), ..target })
    }

    /// The channel that has the progress of the samples' partitions.
    pub(super) fn first_channel(&self) -> &ChannelKey {
        self.forwarded_from.as_ref().unwrap_or(&self.channel.key)
    }

    /// Pins the configuration, which has to come before the first write under it.
    pub(super) async fn pinned(mut self) -> Result<Self, Stall> {
        if !self.entry.pinned {
            let pinned = self.mongo.pin(CatalogEntry::clone(&self.entry)).await;
            self.entry = Arc::new(pinned.map_err(|outage| self.stall(outage))?);
            // The first save of an entry settles its `finds_time`.
            self.channel = self.writer.pool.writable_channel(&self.entry)?;
        }
        Ok(self)
    }

    pub(super) async fn schema(&self, id: u32) -> Result<Option<Found>, Outage> {
        self.writer.schemas.find(&self.mongo, &self.entry, id).await
    }

    /// The same channel as the catalog has it now.
    pub(crate) async fn read_again(&self) -> Result<Self, Outage> {
        let entry = self.mongo.catalog_entry(&self.channel.key).await?;
        if entry.incarnation != self.entry.incarnation {
            return Err(Outage::stale("the channel was deleted"));
        }
        Ok(Self { channel: self.writer.pool.writable_channel(&entry)?, entry: Arc::new(entry), ..self.clone() })
    }

    /// The same once the window that is closed now, if any, has been copied.
    pub(super) async fn after_closed_window(mut self) -> Result<Self, Outage> {
        let closed = |place: &Self| place.entry.copy_progress().and_then(|progress| progress.closed());
        let (window, began) = (closed(&self), Instant::now());
        while window.is_some() && closed(&self) == window {
            if began.elapsed() > MAX_WAIT {
                return Err(Outage::stale("its samples are of a time that the conversion is copying"));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            self = self.read_again().await?;
        }
        Ok(self)
    }

    /// Where a sample of this time is written. `None` while that time is closed.
    pub(super) fn slice_of(&self, ts: Timestamp) -> Option<SliceName> {
        let Home::In(generation) = self.home_of(ts) else { return None };
        let layout = self.channel.layout_of(generation)?;
        Some(layout.slice_name(layout.slice_of(ts)))
    }

    /// Where it is read, also while its time is closed.
    pub(super) fn slice_with(&self, ts: Timestamp) -> SliceName {
        let former = self.channel.former.as_ref().unwrap_or(&self.channel);
        self.slice_of(ts).unwrap_or_else(|| former.slice_name(former.slice_of(ts)))
    }

    /// The slice of all these times, if they share one of the configuration's generation.
    pub(super) fn only_slice_of(&self, times: impl Iterator<Item = Timestamp> + Clone) -> Option<SliceName> {
        let is_converted = |oldest| self.home_of(oldest) == Home::In(self.channel.generation);
        if self.entry.conversion.is_some() && !times.clone().min().is_some_and(is_converted) {
            return None;
        }
        self.channel.only_slice_of(times).map(|id| self.channel.slice_name(id))
    }

    pub(super) fn home_of(&self, ts: Timestamp) -> Home {
        self.entry.home_of(self.channel.storage.document_time(ts).millis())
    }

    /// Whether a write of this time counts, given the channel as it was read after that.
    pub(super) fn was_at_home(&self, ts: Timestamp, after: &Self) -> bool {
        let home = self.home_of(ts);
        home != Home::Closed && home == after.home_of(ts)
    }

    /// The channel with a slice's slicing and storage.
    pub(crate) fn layout_of(&self, name: SliceName) -> Result<&Arc<Channel>, Outage> {
        self.channel.layout_of(name.generation).ok_or_else(|| Outage::stale("the channel was converted"))
    }

    /// An outage past the end of the chain, which the channel's `retry` covers.
    pub(super) fn stall(&self, outage: Outage) -> Stall {
        self.forget_slices();
        Stall { outage, retry: self.channel.chain.retry() }
    }

    /// A slice, which is made if it is missing.
    pub(crate) async fn slice_to_write(&self, name: SliceName) -> Result<Slice, Outage> {
        if let Some(slice) = self.cached_slice(name) {
            return Ok(slice);
        }
        let layout = self.layout_of(name)?;
        let SliceToWrite { slice, warning } = self.mongo.ensure_slice(layout, name.id).await?;
        if let Some(warning) = warning {
            tracing::warn!(slice = ?slice.name(), "{warning}");
            *self.state.slice_warning.lock() = Some(warning);
        }
        // A collection that was just opened is this channel's, and not a later one's of its name, only if the channel
        // still stands.
        if self.read_again().await?.entry.has_retired(layout, name.id) {
            // This may have made it again, after the conversion had dropped it.
            if slice.find(doc! {}, 1).await?.is_empty() {
                slice.drop().await?;
            }
            return Err(Outage::stale("the channel was converted"));
        }
        self.state.keep_slice(&self.entry, name, slice.clone());
        Ok(slice)
    }

    pub(crate) async fn existing_slice(&self, name: SliceName) -> Result<Option<Slice>, Outage> {
        if let Some(slice) = self.cached_slice(name) {
            return Ok(Some(slice));
        }
        let slice = self.mongo.open_slice(&self.channel.key, name).await?;
        if slice.is_some() {
            self.read_again().await?;
        }
        Ok(slice)
    }

    /// To be called after a failure, which may be that of a slice that was dropped.
    pub(crate) fn forget_slices(&self) {
        self.state.forget_slices();
    }

    fn cached_slice(&self, name: SliceName) -> Option<Slice> {
        self.state.slice(&self.entry, name).map(|slice| slice.through(&self.mongo))
    }
}
