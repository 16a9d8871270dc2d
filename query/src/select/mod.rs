//! The samples that a read is about, across a channel's slices. The channel's storage reads each slice.
//!
//! Only slices that exist are visited. A selection can be narrowed, and never widened.

mod page_end;
mod scan;

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bson::{Bson, Document};
use hvdf_common::SliceId;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::MongoDb;
use hvdf_common::plugin::read::{Order, ReadError, SliceSelection, SortKey, StorageReader, Window};
use mongodb::Database;

pub(crate) use self::page_end::{PageEnd, PageProgress, page_end};
pub(crate) use self::scan::Scan;
use crate::deadline::Deadline;
use crate::request::Criteria;

#[derive(Clone)]
pub(crate) struct Selection {
    pub(crate) channel: Arc<Channel>,
    pub(crate) storage: Arc<dyn StorageReader>,
    database: Database,
    /// Oldest first.
    slices: Arc<[SliceId]>,
    window: Window,
    sources: Option<Arc<[Bson]>>,
    filter: Option<Arc<Document>>,
    /// Where the selection starts and ends within a millisecond.
    lower: Bound<SortKey>,
    upper: Bound<SortKey>,
}

/// A window within one slice, which the storage can read in one go.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SliceWindow {
    pub(crate) slice: SliceId,
    pub(crate) window: Window,
}

impl Selection {
    pub(crate) fn new(mongo: &MongoDb, channel: Arc<Channel>, slices: Vec<SliceId>, criteria: Criteria) -> Self {
        let storage = hvdf_plugins::reader_of(&*channel.storage);
        Self {
            database: mongo.feed(&channel.key.feed),
            window: criteria.window.resolve(storage.range_includes_start()),
            channel,
            storage,
            slices: slices.into(),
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

    /// What to read, in this order.
    pub(crate) fn slice_windows(&self, order: Order) -> Vec<SliceWindow> {
        let mut slice_windows = Vec::new();
        for &slice in self.slices.iter() {
            let Some(span) = self.channel.slicing.span_ms(slice) else { continue };
            let shared = self.window.within(*span.start(), *span.end());
            if shared.is_empty() {
                continue;
            }
            let windows = self.storage.split_window(shared).into_iter().filter(|window| !window.is_empty());
            slice_windows.extend(windows.map(|window| SliceWindow { slice, window }));
        }
        if order == Order::NewestFirst {
            slice_windows.reverse();
        }
        slice_windows
    }

    /// What the storage is to read of one slice window.
    pub(crate) fn in_slice(&self, SliceWindow { slice, window }: SliceWindow, max_time: Duration) -> SliceSelection {
        let if_inside = |bound: &Bound<SortKey>| match bound {
            Bound::Included(key) | Bound::Excluded(key) if window.contains(key.ts) => bound.clone(),
            _ => Bound::Unbounded,
        };
        let mut selection = self.whole_slice(slice, max_time);
        selection.window = window;
        selection.sources = self.sources.clone();
        selection.filter = self.filter.clone();
        selection.lower = if_inside(&self.lower);
        selection.upper = if_inside(&self.upper);
        selection
    }

    /// Every sample of a slice, selected or not.
    pub(crate) fn whole_slice(&self, slice: SliceId, max_time: Duration) -> SliceSelection {
        let span = self.channel.slicing.span_ms(slice);
        let window = span.map_or(Window::ALL, |span| Window::ALL.within(*span.start(), *span.end()));
        SliceSelection::new(self.database.collection(&slice.collection(&self.channel.key.channel)), window, max_time)
    }
}
