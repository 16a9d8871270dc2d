//! The samples that a read is about, across a channel's slices. The channel's storage reads each slice.
//!
//! Only slices that exist are visited. A selection can be narrowed, and never widened.

mod chain;
mod channel_reader;
mod page_end;
mod scan;

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bson::{Bson, Document};
use hvdf_common::channel::Channel;
use hvdf_common::mongo::MongoDb;
use hvdf_common::plugin::read::{Order, ReadError, SortKey, StorageReader, Window};
use hvdf_common::{Context, SliceMap, SlicePart};

pub(crate) use self::channel_reader::{ChannelReader, Look, Wanted};
pub(crate) use self::page_end::{PageEnd, PageProgress, page_end};
pub(crate) use self::scan::Scan;
use crate::deadline::Deadline;
use crate::request::Criteria;

#[derive(Clone)]
pub(crate) struct Selection {
    pub(crate) channel: Arc<Channel>,
    /// Says what the storage can do. It has the same samples as any that the channel is being converted from.
    pub(crate) storage: Arc<dyn StorageReader>,
    pub(crate) reader: ChannelReader,
    pub(crate) mongo: MongoDb,
    /// As they were when the read began.
    pub(crate) slices: Arc<SliceMap>,
    window: Window,
    sources: Option<Arc<[Bson]>>,
    filter: Option<Arc<Document>>,
    /// Where the selection starts and ends within a millisecond.
    lower: Bound<SortKey>,
    upper: Bound<SortKey>,
}

impl Selection {
    pub(crate) fn new(context: &Context, mongo: &MongoDb, look: Look, criteria: Criteria) -> Self {
        let storage = hvdf_plugins::reader_of(&*look.channel.storage);
        Self {
            window: criteria.window.resolve(storage.range_includes_start()),
            channel: look.channel.clone(),
            storage,
            slices: look.map.clone(),
            reader: ChannelReader::new(context.clone(), mongo.clone(), look),
            mongo: mongo.clone(),
            sources: criteria.sources.map(Into::into),
            filter: criteria.filter.map(Arc::new),
            lower: Bound::Unbounded,
            upper: Bound::Unbounded,
        }
    }

    pub(crate) fn has_filter(&self) -> bool {
        self.filter.is_some()
    }

    /// Keeps one of the selection's sources.
    pub(crate) fn of_source(&self, source: Bson) -> Self {
        Self { sources: Some([source].into()), ..self.clone() }
    }

    /// Keeps what a reader in this `order` meets from `start` on. `start` must lie past any earlier one.
    pub(crate) fn starting(mut self, order: Order, start: Bound<SortKey>) -> Self {
        let (Bound::Included(key) | Bound::Excluded(key)) = &start else { return self };
        match order {
            Order::OldestFirst => {
                self.window = self.window.within(key.ts, i64::MAX);
                self.lower = start;
            }
            Order::NewestFirst => {
                self.window = self.window.within(i64::MIN, key.ts);
                self.upper = start;
            }
        }
        self
    }

    /// Keeps what a reader in this `order` meets up to `end`.
    pub(crate) fn ending(self, order: Order, end: Bound<SortKey>) -> Self {
        self.starting(order.reversed(), end)
    }

    /// The selection's time without its sources and filter.
    pub(crate) fn unfiltered(&self) -> Self {
        Self { sources: None, filter: None, ..self.clone() }
    }

    /// Keeps the samples of a window.
    pub(crate) fn during(&self, window: Window) -> Self {
        Self { window: self.window.within(window.first, window.last), ..self.clone() }
    }

    /// The times of the first and the last sample, whatever their sources and content.
    pub(crate) async fn extent(&self, deadline: &mut Deadline) -> Result<Option<Window>, ReadError> {
        let Some(first) = Scan::first(self.unfiltered(), Order::OldestFirst, deadline).await? else { return Ok(None) };
        let last = Scan::first(self.unfiltered(), Order::NewestFirst, deadline).await?;
        Ok(last.map(|last| Window { first: first.ts, last: last.ts }))
    }

    /// The slices that have some of its time, oldest first.
    pub(crate) fn parts(&self) -> impl DoubleEndedIterator<Item = SlicePart> {
        self.slices.parts_in(self.window)
    }

    /// What to read, in this order. Each window lies within one slice, unless a conversion has moved it since.
    pub(crate) fn slice_windows(&self, order: Order) -> Vec<Window> {
        let windows = self.parts().map(|part| part.window);
        if order == Order::OldestFirst { windows.collect() } else { windows.rev().collect() }
    }

    /// What the reader is to read of a window.
    pub(crate) fn in_window(&self, window: Window, max_time: Duration) -> Wanted {
        Wanted {
            window: self.window.within(window.first, window.last),
            sources: self.sources.clone(),
            filter: self.filter.clone(),
            lower: self.lower.clone(),
            upper: self.upper.clone(),
            max_time,
        }
    }
}
