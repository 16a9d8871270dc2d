//! Reads a selection in order, a batch at a time, in constant memory.
//!
//! A scan is a series of `find` commands, each of which starts after the last sample of the one before. That lets it
//! size its batches by the samples that it has seen, and lets an export outlast one command's time limit.

use std::collections::VecDeque;
use std::ops::Bound;

use bson::Document;
use mongodb::raw_batch_cursor::RawBatch;

use super::{Mark, Order, Part, Selection};
use crate::budget::{Batches, Budget, documents};
use crate::error::ReadError;

/// Enough for a usual page and the one sample that tells whether another follows.
pub(super) const FIRST_FIND_SAMPLES: u64 = 1001;
/// The time limit starts anew after this many samples.
pub(super) const SAMPLES_PER_BUDGET: u64 = 500_000;
pub(super) const BATCH_BYTES: u64 = 512 << 10;

pub(crate) struct Scan {
    selection: Selection,
    order: Order,
    projection: Document,
    parts: VecDeque<Part>,
    /// How many more samples are wanted.
    wanted: u64,
    running: Option<Find>,
    seen_samples: u64,
    seen_bytes: u64,
    last: Option<Mark>,
}

struct Find {
    batches: Batches,
    /// How far it is from its limit.
    left: u64,
}

impl Scan {
    /// `projection` must keep the layout's mark fields.
    pub(crate) fn new(selection: Selection, order: Order, projection: Document, limit: Option<u64>) -> Self {
        let (parts, wanted) = (selection.parts(order).into(), limit.unwrap_or(u64::MAX));
        Self { selection, order, projection, parts, wanted, running: None, seen_samples: 0, seen_bytes: 0, last: None }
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
            let Some(mut find) = self.running.take().or_else(|| self.start_find(budget)) else { break };
            let Some(batch) = find.batches.next(budget).await? else {
                self.parts.pop_front();
                continue;
            };
            let count = self.take_note(&batch)?;
            find.left = find.left.saturating_sub(count);
            if find.left > 0 {
                self.running = Some(find);
            } else if let Some(last) = self.last.clone() {
                self.selection = self.selection.clone().starting(self.order, Bound::Excluded(last));
                self.parts = self.selection.parts(self.order).into();
            }
            if count > 0 {
                if self.seen_samples.is_multiple_of(SAMPLES_PER_BUDGET) {
                    budget.renew();
                }
                return Ok(Some(batch));
            }
        }
        Ok(None)
    }

    fn start_find(&self, budget: &Budget) -> Option<Find> {
        let part = *self.parts.front()?;
        let (most, batch_samples) = match self.seen_bytes.checked_div(self.seen_samples) {
            None => (FIRST_FIND_SAMPLES, FIRST_FIND_SAMPLES),
            Some(sample_bytes) => {
                (SAMPLES_PER_BUDGET - self.seen_samples % SAMPLES_PER_BUDGET, BATCH_BYTES.div_ceil(sample_bytes.max(1)))
            }
        };
        let limit = most.min(self.wanted);
        let batches = self.selection.find(part, self.order, &self.projection, (limit, batch_samples), budget);
        Some(Find { batches, left: limit })
    }

    fn take_note(&mut self, batch: &RawBatch) -> Result<u64, ReadError> {
        let (mut count, mut last) = (0, None);
        for document in documents(batch)? {
            (count, last) = (count + 1, Some(document?));
        }
        if let Some(last) = last {
            self.last = Some(self.selection.layout.mark_of(last)?);
            self.seen_bytes += batch.doc_slices()?.as_bytes().len() as u64;
        }
        self.seen_samples += count;
        self.wanted = self.wanted.saturating_sub(count);
        Ok(count)
    }
}
