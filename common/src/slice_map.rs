//! Which collection has which of a channel's times, at one moment. During a conversion they are of two layouts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mongodb::options::ReadConcern;

use crate::channel::Channel;
use crate::mongo::{CatalogEntry, Conversion, MongoDb};
use crate::plugin::Storage;
use crate::plugin::read::{ReadError, SliceSelection, StorageReader, Window};
use crate::{ChannelKey, Outage, SliceId, SliceName};

/// Gives a storage's reader, also where it has none of its own.
pub type ReaderOf = fn(&dyn Storage) -> Arc<dyn StorageReader>;

pub struct SliceMap {
    /// Oldest first. No two overlap.
    parts: Vec<SlicePart>,
}

/// A window within one slice, which its reader can read in one go.
#[derive(Clone)]
pub struct SlicePart {
    /// The channel with the slice's slicing and storage.
    pub layout: Arc<Channel>,
    pub reader: Arc<dyn StorageReader>,
    pub slice: SliceId,
    pub window: Window,
}

impl SliceMap {
    /// A channel's entry, and all the slices that have samples by it. A channel that is being deleted has none.
    pub async fn look_up(mongo: &MongoDb, key: &ChannelKey) -> Result<(CatalogEntry, Vec<SliceName>), Outage> {
        let began = Instant::now();
        let (entry, names) = tokio::join!(mongo.catalog_entry(key), mongo.slice_names(key));
        let (entry, mut names) = (entry?, names?);
        // A list that is older than the entry can lack a slice which a conversion has filled in between.
        if entry.conversion.is_some() || began.elapsed() > Conversion::GRACE / 2 {
            names = mongo.slice_names(key).await?;
        }
        if entry.deleting {
            names.clear();
        }
        Ok((entry, names))
    }

    /// `channel` is built from `entry`, and `names` are in order.
    pub fn new(channel: &Arc<Channel>, entry: &CatalogEntry, names: &[SliceName], reader_of: ReaderOf) -> Self {
        let boundary = entry.boundary();
        let former = channel.former.iter().map(|former| (former, Window::ALL.within(i64::MIN, boundary - 1)));
        let mut parts = Vec::new();
        for (layout, times) in former.chain([(channel, Window::ALL.within(boundary, i64::MAX))]) {
            let reader = reader_of(&*layout.storage);
            for name in names.iter().filter(|name| name.generation == layout.generation) {
                let Some(span) = layout.span(name.id) else { continue };
                let window = span.within(times.first, times.last);
                if !window.is_empty() {
                    parts.push(SlicePart { layout: layout.clone(), reader: reader.clone(), slice: name.id, window });
                }
            }
        }
        Self { parts }
    }

    /// One part for each slice, oldest first. Its window may have to be split for a read.
    pub fn slices(&self) -> &[SlicePart] {
        &self.parts
    }

    /// What to read for a window, oldest first.
    pub fn parts_in(&self, window: Window) -> impl DoubleEndedIterator<Item = SlicePart> {
        let later = &self.parts[self.parts.partition_point(|part| part.window.last < window.first)..];
        let overlapping =
            if window.is_empty() { 0 } else { later.partition_point(|part| part.window.first <= window.last) };
        later[..overlapping].iter().flat_map(move |part| part.split(part.window.within(window.first, window.last)))
    }
}

impl SlicePart {
    /// The parts of a whole slice.
    pub fn of_slice(layout: &Arc<Channel>, reader: Arc<dyn StorageReader>, slice: SliceId) -> Vec<Self> {
        let Some(window) = layout.span(slice) else { return Vec::new() };
        Self { layout: layout.clone(), reader, slice, window }.split(window).collect()
    }

    fn split(&self, window: Window) -> impl DoubleEndedIterator<Item = Self> {
        let windows = self.reader.split_window(window).into_iter().filter(|window| !window.is_empty());
        windows.map(|window| Self { window, ..self.clone() })
    }

    pub fn name(&self) -> SliceName {
        self.layout.slice_name(self.slice)
    }

    /// About how many samples its whole slice has.
    pub async fn estimate_count(&self, mongo: &MongoDb, max_time: Duration) -> Result<u64, ReadError> {
        let mut whole_slice = self.selection(mongo, max_time);
        whole_slice.window = self.layout.span(self.slice).unwrap_or(self.window);
        let count = whole_slice.collection.estimated_document_count().read_concern(ReadConcern::local());
        self.reader.estimate_count(&whole_slice, count.await?).await
    }

    /// All of its samples.
    pub fn selection(&self, mongo: &MongoDb, max_time: Duration) -> SliceSelection {
        let mut selection = SliceSelection::new(mongo.slice_to_read(&self.layout, self.slice), self.window, max_time);
        // A writer reads each block once, and has no memory to spare.
        selection.may_cache = !mongo.is_fenced();
        selection
    }
}
