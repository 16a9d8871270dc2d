//! Reads a window from wherever its samples are at that moment, which a conversion changes while a long read goes on.
//!
//! A former slice stays for [`Conversion::GRACE`] after the conversion has passed it. So whatever is read within that time
//! of a look at the catalog is whole, and a short read never has to look twice.

use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bson::{Bson, Document};
use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, Conversion, MongoDb};
use hvdf_common::plugin::read::{
    AggregateRequest, FieldList, IntervalGrid, Order, Projection, ReadError, SampleBatch, SampleBatches, SampleRequest,
    SliceSelection, SortKey, SourceList, StorageReader, SummaryBatches, Window,
};
use hvdf_common::{Context, Outage, SliceMap, SliceName, SlicePart};
use tokio::sync::Mutex;

use super::chain::{self, Chain};

/// How old the last look at the catalog may be when the read of a slice begins.
const MAX_AGE: Duration = Duration::from_secs(2);

/// Has the methods of a [`StorageReader`], for a window in place of a slice.
#[derive(Clone)]
pub(crate) struct ChannelReader {
    context: Context,
    mongo: MongoDb,
    last_look: Arc<Mutex<Look>>,
}

/// A [`SliceSelection`] that lacks only its slice.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub(super) window: Window,
    pub(super) sources: Option<Arc<[Bson]>>,
    pub(super) filter: Option<Arc<Document>>,
    pub(super) lower: Bound<SortKey>,
    pub(super) upper: Bound<SortKey>,
    pub(super) max_time: Duration,
}

/// What one look at the catalog has shown.
#[derive(Clone)]
pub(crate) struct Look {
    pub(crate) channel: Arc<Channel>,
    pub(crate) map: Arc<SliceMap>,
    entry: Arc<CatalogEntry>,
    began: Instant,
}

/// One part of a selection, and how long its slice is sure to stay.
pub(super) struct Visit {
    pub(super) part: SlicePart,
    pub(super) selection: SliceSelection,
    safe_until: Instant,
}

impl Wanted {
    fn in_part(&self, part: &SlicePart, mongo: &MongoDb) -> SliceSelection {
        let if_inside = |bound: &Bound<SortKey>| match bound {
            Bound::Included(key) | Bound::Excluded(key) if part.window.contains(key.ts) => bound.clone(),
            _ => Bound::Unbounded,
        };
        let mut selection = part.selection(mongo, self.max_time);
        selection.sources = self.sources.clone();
        selection.filter = self.filter.clone();
        selection.lower = if_inside(&self.lower);
        selection.upper = if_inside(&self.upper);
        selection
    }
}

impl Look {
    /// `began` is from before the entry was read.
    pub(crate) fn new(channel: Arc<Channel>, entry: CatalogEntry, names: &[SliceName], began: Instant) -> Self {
        let map = Arc::new(SliceMap::new(&channel, &entry, names, hvdf_plugins::reader_of));
        Self { channel, map, entry: Arc::new(entry), began }
    }
}

impl ChannelReader {
    pub(super) fn new(context: Context, mongo: MongoDb, look: Look) -> Self {
        Self { context, mongo, last_look: Arc::new(Mutex::new(look)) }
    }

    async fn recent_look(&self) -> Result<Look, Outage> {
        let mut last = self.last_look.lock().await;
        if last.began.elapsed() > MAX_AGE {
            let began = Instant::now();
            let (entry, names) = SliceMap::look_up(self.context.mongo(), &last.channel.key).await?;
            let is_same_channel = last.entry.incarnation.is_none() || last.entry.incarnation == entry.incarnation;
            let has_moved = (entry.generation, entry.boundary()) != (last.entry.generation, last.entry.boundary());
            if is_same_channel && has_moved && !entry.deleting {
                let channel = self.context.channel(&entry).map_err(|error| Outage::new(error.to_string()))?;
                *last = Look::new(channel, entry, &names, began);
            }
            last.began = began;
        }
        Ok(last.clone())
    }

    /// The parts of what is wanted within a window, oldest first.
    pub(super) async fn visits(&self, wanted: &Wanted, window: Window) -> Result<Vec<Visit>, Outage> {
        let look = self.recent_look().await?;
        let visit = |part: SlicePart| Visit {
            selection: wanted.in_part(&part, &self.mongo),
            part,
            safe_until: look.began + Conversion::GRACE,
        };
        Ok(look.map.parts_in(window).map(visit).collect())
    }

    /// Whether the slice was still there for all that has been read of it.
    pub(super) async fn was_whole(&self, visit: &mut Visit) -> Result<bool, Outage> {
        if Instant::now() >= visit.safe_until {
            let look = self.recent_look().await?;
            if look.entry.has_retired(&visit.part.layout, visit.part.slice) {
                return Ok(false);
            }
            visit.safe_until = look.began + Conversion::GRACE;
        }
        Ok(true)
    }

    /// The outcome of a read of these parts, unless a slice may have been dropped under it.
    async fn if_whole<T>(&self, visits: &mut [Visit], outcome: Result<T, ReadError>) -> Result<T, ReadError> {
        for visit in visits {
            if !self.was_whole(visit).await? {
                return Err(chain::converted());
            }
        }
        outcome
    }

    pub(crate) fn samples(&self, wanted: Wanted, request: SampleRequest) -> SampleBatches {
        Chain::boxed(self.clone(), wanted, chain::Samples(request))
    }

    pub(crate) fn latest(&self, wanted: Wanted) -> SampleBatches {
        Chain::boxed(self.clone(), wanted, chain::Latest)
    }

    pub(crate) fn aggregate(
        &self,
        wanted: Wanted,
        request: Arc<AggregateRequest>,
        grid: IntervalGrid,
    ) -> SummaryBatches {
        Chain::boxed(self.clone(), wanted, chain::Aggregate { request, grid })
    }

    pub(crate) async fn sample_at(
        &self,
        wanted: &Wanted,
        key: &SortKey,
        projection: &Projection,
    ) -> Result<Option<SampleBatch>, ReadError> {
        let mut visits = self.visits(wanted, Window { first: key.ts, last: key.ts }).await?;
        let Some(Visit { part, selection, .. }) = visits.first() else { return Ok(None) };
        let found = part.reader.sample_at(selection, key, projection).await;
        self.if_whole(&mut visits, found).await
    }

    pub(crate) async fn count(&self, wanted: &Wanted) -> Result<u64, ReadError> {
        let mut visits = self.visits(wanted, wanted.window).await?;
        let mut count = 0;
        for Visit { part, selection, .. } in &visits {
            count += part.reader.count(selection).await?;
        }
        self.if_whole(&mut visits, Ok(count)).await
    }

    pub(crate) async fn key_after_skipping(
        &self,
        wanted: &Wanted,
        order: Order,
        mut skip: u64,
    ) -> Result<Option<SortKey>, ReadError> {
        let mut visits = self.visits(wanted, wanted.window).await?;
        if order == Order::NewestFirst {
            visits.reverse();
        }
        let mut found = None;
        for (index, Visit { part, selection, .. }) in visits.iter().enumerate() {
            found = part.reader.key_after_skipping(selection, order, skip).await?;
            if found.is_some() || index + 1 == visits.len() {
                break;
            }
            skip = skip.saturating_sub(part.reader.count(selection).await?);
        }
        self.if_whole(&mut visits, Ok(found)).await
    }

    pub(crate) async fn list_sources(&self, wanted: &Wanted, list: &SourceList) -> Result<(), ReadError> {
        let mut visits = self.visits(wanted, wanted.window).await?;
        for (reader, slices) in by_layout_newest_first(&visits) {
            reader.list_sources(&slices, list).await?;
        }
        self.if_whole(&mut visits, Ok(())).await
    }

    pub(crate) async fn list_fields(&self, wanted: &Wanted, list: &FieldList) -> Result<(), ReadError> {
        let mut visits = self.visits(wanted, wanted.window).await?;
        for (reader, slices) in by_layout_newest_first(&visits) {
            reader.list_fields(&slices, list).await?;
        }
        self.if_whole(&mut visits, Ok(())).await
    }
}

fn by_layout_newest_first(visits: &[Visit]) -> Vec<(Arc<dyn StorageReader>, Vec<SliceSelection>)> {
    let layouts = visits.chunk_by(|one, next| one.part.layout.generation == next.part.layout.generation);
    let selections = |visits: &[Visit]| visits.iter().rev().map(|visit| visit.selection.clone()).collect();
    layouts.rev().map(|visits| (visits[0].part.reader.clone(), selections(visits))).collect()
}
