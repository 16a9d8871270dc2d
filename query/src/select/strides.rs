//! Reads a long selection in order, with two commands at a time, in constant memory.
//!
//! MongoDB serves a cursor on one thread, and takes longer over a sample than query does. So time is cut into strides
//! that should hold one batch each, going by the batch before, and the next stride is fetched beside the current one.

use std::collections::VecDeque;
use std::ops::Bound;

use bson::Document;
use mongodb::raw_batch_cursor::RawBatch;

use super::scan::{BATCH_BYTES, FIRST_FIND_SAMPLES, SAMPLES_PER_BUDGET};
use super::{Layout, Mark, Order, Part, Selection};
use crate::budget::{Batches, Budget, documents};
use crate::error::ReadError;
use crate::request::Window;

const FINDS_AT_ONCE: usize = 2;

pub(crate) struct Strides {
    selection: Selection,
    order: Order,
    projection: Document,
    /// What is left to read, in order.
    stretches: VecDeque<Stretch>,
    /// How many of the stretches have a command.
    running: usize,
    /// The time that should hold a batch. Unknown at first, and after a gap or a batch within one millisecond.
    stride_ms: Option<i64>,
    /// The most samples that one command reads.
    limit: u64,
    samples_on_budget: u64,
}

struct Stretch {
    part: Part,
    find: Option<Find>,
}

struct Find {
    batches: Batches,
    limit: u64,
}

impl Strides {
    /// Whether a stretch of the selection's time costs MongoDB no more than its samples do. Under a filter, each stride
    /// might scan another index whole.
    pub(crate) fn suit(selection: &Selection) -> bool {
        selection.layout == Layout::TimeId && selection.sources().is_none() && !selection.has_query()
    }

    /// `projection` must keep the layout's mark fields.
    pub(crate) fn new(selection: Selection, order: Order, projection: Document) -> Self {
        let stretches = selection.parts(order).into_iter().map(|part| Stretch { part, find: None }).collect();
        let limit = FIRST_FIND_SAMPLES;
        Self { selection, order, projection, stretches, running: 0, stride_ms: None, limit, samples_on_budget: 0 }
    }

    /// The next samples: at least one.
    pub(crate) async fn next(&mut self, budget: &mut Budget) -> Result<Option<RawBatch>, ReadError> {
        loop {
            self.start_finds(budget);
            let Some(Stretch { part, find: Some(mut find) }) = self.stretches.pop_front() else { return Ok(None) };
            self.running -= 1;
            let Some(batch) = find.batches.next(budget).await? else { continue };
            let (count, last) = self.learn(&batch)?;
            // A batch also ends at MongoDB's 16 MiB. Either way, a new command goes on from its last sample.
            if count == find.limit || find.batches.has_more() {
                if let Some(last) = last {
                    self.selection = self.selection.clone().starting(self.order, Bound::Excluded(last));
                }
                let window = part.window.within(self.selection.window.first, self.selection.window.last);
                self.stretches.push_front(Stretch { part: Part { window, ..part }, find: None });
            }
            self.samples_on_budget += count;
            if self.samples_on_budget >= SAMPLES_PER_BUDGET {
                self.samples_on_budget = 0;
                budget.renew();
            }
            if count > 0 {
                self.start_finds(budget);
                // A new task may wait behind the one that spawned it, and then the server would idle while we encode.
                tokio::task::yield_now().await;
                return Ok(Some(batch));
            }
        }
    }

    /// Sizes the next strides by a batch. Answers how many samples it has, and the place of the last.
    fn learn(&mut self, batch: &RawBatch) -> Result<(u64, Option<Mark>), ReadError> {
        let (mut count, mut ends) = (0, None);
        for document in documents(batch)? {
            let document = document?;
            count += 1;
            ends.get_or_insert((document, document)).1 = document;
        }
        let Some((first, last)) = ends else {
            self.stride_ms = None;
            return Ok((0, None));
        };
        let (first, last) = (self.selection.layout.mark_of(first)?, self.selection.layout.mark_of(last)?);
        let batch_samples = (BATCH_BYTES * count).div_ceil(batch.doc_slices()?.as_bytes().len() as u64);
        self.limit = batch_samples + batch_samples / 4;
        let stride_ms = (first.ts.abs_diff(last.ts) as f64 * batch_samples as f64 / count as f64) as i64;
        self.stride_ms = (stride_ms > 0).then_some(stride_ms);
        Ok((count, Some(last)))
    }

    /// Sees to it that the first stretch is being fetched, and the next too where strides are known.
    fn start_finds(&mut self, budget: &Budget) {
        for index in 0..if self.stride_ms.is_some() { FINDS_AT_ONCE } else { 1 } {
            let Some(Stretch { part, find: None }) = self.stretches.get(index) else { continue };
            if index > 0 && self.running >= FINDS_AT_ONCE {
                return;
            }
            let mut part = *part;
            if let Some((stride, rest)) = self.stride_ms.and_then(|stride_ms| cut(part.window, stride_ms, self.order)) {
                self.stretches.insert(index + 1, Stretch { part: Part { window: rest, ..part }, find: None });
                part.window = stride;
            }
            let batches = self.selection.find(part, self.order, &self.projection, (self.limit, self.limit), budget);
            self.stretches[index] = Stretch { part, find: Some(Find { batches, limit: self.limit }) };
            self.running += 1;
        }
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
