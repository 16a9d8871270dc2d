//! Reads a selection in order, a batch at a time, in constant memory.
//!
//! A scan is a series of `find` commands, each of which starts after the last sample of the one before. That lets it
//! size its batches by the samples that it has seen, and lets an export outlast one command's time limit.
//!
//! MongoDB serves a cursor on one thread, and takes longer over a sample than query does. So where it can, an export cuts
//! time into strides that should hold one batch each, and fetches the next beside the current one.

use std::collections::VecDeque;
use std::ops::Bound;

use bson::Document;
use mongodb::raw_batch_cursor::RawBatch;

use super::{Layout, Mark, Order, Part, Selection};
use crate::budget::{Batches, Budget, documents};
use crate::error::ReadError;
use crate::request::Window;

/// Enough for a usual page and the one sample that tells whether another follows.
const FIRST_FIND_SAMPLES: u64 = 1001;
/// The time limit starts anew after this many samples.
const SAMPLES_PER_BUDGET: u64 = 500_000;
const BATCH_BYTES: u64 = 512 << 10;
const STRIDES_AT_ONCE: usize = 2;

pub(crate) struct Scan {
    selection: Selection,
    order: Order,
    projection: Document,
    /// What is left to read, in order.
    stretches: VecDeque<Stretch>,
    /// How many of the stretches have a command.
    running: usize,
    /// How many more samples are wanted.
    wanted: u64,
    samples_on_budget: u64,
    /// The samples that should fill a batch, going by the last.
    batch_samples: Option<u64>,
    takes_strides: bool,
    /// The time that should hold a batch. Unknown at first, and after a gap or a batch within one millisecond.
    stride_ms: Option<i64>,
    last: Option<Mark>,
}

struct Stretch {
    part: Part,
    find: Option<Find>,
}

struct Find {
    batches: Batches,
    /// How far it is from its limit.
    left: u64,
}

impl Scan {
    /// `projection` must keep the layout's mark fields.
    pub(crate) fn new(selection: Selection, order: Order, projection: Document, limit: Option<u64>) -> Self {
        Self {
            stretches: selection.parts(order).into_iter().map(|part| Stretch { part, find: None }).collect(),
            selection,
            order,
            projection,
            running: 0,
            wanted: limit.unwrap_or(u64::MAX),
            samples_on_budget: 0,
            batch_samples: None,
            takes_strides: false,
            stride_ms: None,
            last: None,
        }
    }

    /// A scan that will be read to its end.
    pub(crate) fn export(selection: Selection, order: Order, projection: Document) -> Self {
        // Under a filter, each stride might scan another index whole.
        let takes_strides =
            selection.layout == Layout::TimeId && selection.sources().is_none() && !selection.has_query();
        Self { takes_strides, ..Self::new(selection, order, projection, None) }
    }

    /// The place of the first sample in this order, if there is one.
    pub(crate) async fn first(
        selection: Selection,
        order: Order,
        budget: &mut Budget,
    ) -> Result<Option<Mark>, ReadError> {
        let projection = selection.layout.mark_projection();
        let mut scan = Self::new(selection, order, projection, Some(1));
        scan.next(budget).await?;
        Ok(scan.last)
    }

    /// The next samples: at least one.
    pub(crate) async fn next(&mut self, budget: &mut Budget) -> Result<Option<RawBatch>, ReadError> {
        while self.wanted > 0 {
            self.start_finds(budget);
            let Some(Stretch { part, find: Some(mut find) }) = self.stretches.pop_front() else { break };
            self.running -= 1;
            let Some(batch) = find.batches.next(budget).await? else { continue };
            let count = self.take_note(&batch)?;
            find.left = find.left.saturating_sub(count);
            if let Some(last) = self.last.clone().filter(|_| find.left == 0) {
                self.selection = self.selection.clone().starting(self.order, Bound::Excluded(last));
                let window = part.window.within(self.selection.window.first, self.selection.window.last);
                self.stretches.push_front(Stretch { part: Part { window, ..part }, find: None });
            } else if find.batches.has_more() {
                self.stretches.push_front(Stretch { part, find: Some(find) });
                self.running += 1;
            }
            if self.samples_on_budget >= SAMPLES_PER_BUDGET {
                self.samples_on_budget = 0;
                budget.renew();
            }
            if count == 0 {
                continue;
            }
            if self.takes_strides {
                self.start_finds(budget);
                // A new task may wait behind the one that spawned it, and then the server would idle while we encode.
                tokio::task::yield_now().await;
            }
            return Ok(Some(batch));
        }
        Ok(None)
    }

    /// Sees to it that the first stretch is being fetched, and the next too where strides are known.
    fn start_finds(&mut self, budget: &Budget) {
        for index in 0..if self.stride_ms.is_some() { STRIDES_AT_ONCE } else { 1 } {
            let Some(Stretch { part, find: None }) = self.stretches.get(index) else { continue };
            if index > 0 && self.running >= STRIDES_AT_ONCE {
                return;
            }
            let mut part = *part;
            if let Some((stride, rest)) = self.stride_ms.and_then(|stride_ms| cut(part.window, stride_ms, self.order)) {
                self.stretches.insert(index + 1, Stretch { part: Part { window: rest, ..part }, find: None });
                part.window = stride;
            }
            let (most, batch_samples) = match self.batch_samples {
                None => (FIRST_FIND_SAMPLES, FIRST_FIND_SAMPLES),
                Some(samples) if self.takes_strides => (samples + samples / 4, samples + samples / 4),
                Some(samples) => (SAMPLES_PER_BUDGET - self.samples_on_budget, samples),
            };
            let left = most.min(self.wanted);
            let batches = self.selection.find(part, self.order, &self.projection, (left, batch_samples), budget);
            self.stretches[index] = Stretch { part, find: Some(Find { batches, left }) };
            self.running += 1;
        }
    }

    /// Counts a batch, and sizes the next commands by it.
    fn take_note(&mut self, batch: &RawBatch) -> Result<u64, ReadError> {
        let (mut count, mut ends) = (0, None);
        for document in documents(batch)? {
            let document = document?;
            count += 1;
            ends.get_or_insert((document, document)).1 = document;
        }
        self.stride_ms = None;
        let Some((first, last)) = ends else { return Ok(0) };
        let last = self.selection.layout.mark_of(last)?;
        let batch_samples = (BATCH_BYTES * count).div_ceil(batch.doc_slices()?.as_bytes().len() as u64);
        if self.takes_strides {
            let span_ms = self.selection.layout.mark_of(first)?.ts.abs_diff(last.ts);
            self.stride_ms = Some((span_ms as f64 * batch_samples as f64 / count as f64) as i64).filter(|ms| *ms > 0);
        }
        (self.last, self.batch_samples) = (Some(last), Some(batch_samples));
        self.samples_on_budget += count;
        self.wanted = self.wanted.saturating_sub(count);
        Ok(count)
    }
}

/// The first `stride_ms` of a window in this order, and the rest, if there is any.
fn cut(window: Window, stride_ms: i64, order: Order) -> Option<(Window, Window)> {
    let Window { first, last } = window;
    (stride_ms <= last - first).then(|| match order {
        Order::OldestFirst => {
            (Window { first, last: first + stride_ms - 1 }, Window { first: first + stride_ms, last })
        }
        Order::NewestFirst => (Window { first: last - stride_ms + 1, last }, Window { first, last: last - stride_ms }),
    })
}
