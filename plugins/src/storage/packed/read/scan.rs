//! Samples in the order of time, from blocks that are sorted by source.
//!
//! Each step looks at the keys of the blocks that could hold the next samples, keeps the best few, and rebuilds only
//! those. So its memory is the same however many blocks overlap in time.

use std::ops::Range;

use async_trait::async_trait;
use bson::rawdoc;
use hvdf_columns::Table;
use hvdf_common::plugin::read::{Batches, Order, ReadError, SampleBatch, SampleRequest, SliceSelection, SortKey};

use super::blocks::SegmentBlocks;
use super::materialize::{Pick, PickedBlocks, to_batch, to_documents, to_samples};
use super::projection::Projector;
use super::request::Request;
use super::view::{View, Views};
use crate::storage::packed::error::Error;
use crate::storage::packed::key::SampleKey;

/// A step decodes its blocks however few of their samples it takes, so large ones are the quicker.
const MAX_STEP_SAMPLES: usize = 32_768;
/// The first step is smaller, since query often stops after this many batches to look for the end of its page.
const FIRST_STEP_BATCHES: usize = 5;
/// Each step takes this many times the samples of the one before, since MongoDB's verdict may leave few of them.
const STEP_GROWTH: usize = 8;

pub(super) struct Scan {
    /// What lies past the step.
    request: Request,
    views: Views,
    order: Order,
    projector: Projector,
    samples_left: u64,
    batch_samples: usize,
    step_samples: usize,
    step: Step,
    /// How many of the step's samples have been given.
    given: usize,
}

/// The samples that one step has read, in order.
#[derive(Default)]
struct Step {
    keys: Vec<SampleKey>,
    /// A row for each key. `None` where the keys are all that is needed.
    table: Option<Table>,
    /// MongoDB has yet to apply the filter.
    is_undecided: bool,
    /// Nothing lies past them.
    is_last: bool,
}

impl Scan {
    pub(super) async fn start(selection: &SliceSelection, asked: &SampleRequest) -> Result<Self, ReadError> {
        let request = Request::of(selection).await?;
        let samples_left = asked.limit.unwrap_or(u64::MAX);
        let batch_samples = asked.batch_samples.clamp(1, MAX_STEP_SAMPLES as u64) as usize;
        Ok(Self {
            views: Views::new(&request),
            request,
            order: asked.order,
            projector: Projector::of(&asked.projection, selection).await?,
            samples_left,
            batch_samples,
            step_samples: samples_left.clamp(1, MAX_STEP_SAMPLES.min(FIRST_STEP_BATCHES * batch_samples) as u64)
                as usize,
            step: Step::default(),
            given: 0,
        })
    }

    /// The key that has `skip` others before it. The time limit holds for all steps together.
    pub(super) async fn key_after_skipping(mut self, mut skip: u64) -> Result<Option<SortKey>, ReadError> {
        while !self.is_finished() {
            let batch = self.batch().await?;
            match skip.checked_sub(batch.samples().len() as u64) {
                Some(left) => skip = left,
                None => return batch.key(skip as usize).map(Some),
            }
        }
        Ok(None)
    }

    async fn batch(&mut self) -> Result<SampleBatch, ReadError> {
        if self.given == self.step.keys.len() {
            self.advance().await?;
        }
        let places = self.given..self.step.keys.len().min(self.given + self.batch_samples);
        self.given = places.end;
        let batch = self.batch_of(places).await?;
        self.samples_left -= batch.samples().len() as u64;
        Ok(batch)
    }

    /// Of these places in the step, those that match the filter and lie within the limit.
    async fn batch_of(&self, places: Range<usize>) -> Result<SampleBatch, ReadError> {
        let limit = usize::try_from(self.samples_left).unwrap_or(usize::MAX);
        let mut keys = self.step.keys[places.clone()].to_vec();
        let Some(table) = &self.step.table else {
            keys.truncate(limit);
            return Ok(to_batch(keys.iter().map(|key| rawdoc! { "_id": key.id.to_object_id() }).collect(), keys));
        };
        let mut rows = table.rows[places].to_vec();
        if let Some(filter) = self.request.filter.as_ref().filter(|_| self.step.is_undecided) {
            let matches = filter.server.matches(&to_samples(table, &rows)?, &filter.document).await?;
            let judged = keys.into_iter().zip(rows).zip(matches);
            (keys, rows) = judged.filter(|(_, matches)| *matches).map(|(sample, _)| sample).unzip();
        }
        keys.truncate(limit);
        rows.truncate(limit);
        let samples = match self.projector {
            Projector::Whole => to_documents(table, &rows)?,
            _ => self.projector.apply(to_samples(table, &rows)?).await?.into_iter().collect(),
        };
        Ok(to_batch(samples, keys))
    }

    async fn advance(&mut self) -> Result<(), ReadError> {
        (self.step, self.given) = (Step::default(), 0);
        self.step = loop {
            let view = self.views.current(&self.request).await?;
            match self.next_step(&view).await {
                Ok(step) => break step,
                Err(error) => self.views.recover(&self.request, error).await?,
            }
        };
        if let Some(last) = self.step.keys.last() {
            self.request.go_past(*last, self.order);
        }
        // A step that its bytes have cut short shows how many samples are worth picking.
        let is_cut_short = self.step.keys.len() < self.step_samples;
        let wanted = if is_cut_short { 2 * self.step.keys.len() } else { self.step_samples * STEP_GROWTH };
        self.step_samples = wanted.clamp(1, MAX_STEP_SAMPLES);
        Ok(())
    }

    async fn next_step(&self, view: &View) -> Result<Step, Error> {
        let mut best = Best::new(self.request.clone(), self.order, self.step_samples);
        let mut blocks = PickedBlocks::default();
        let mut is_undecided = false;
        for segment in view.segments(self.order) {
            if !best.request.overlaps(segment.window()) {
                continue;
            }
            let mut segment_blocks = SegmentBlocks::of(&[segment]);
            while let Some(rows) = segment_blocks.next(&best.request, view).await? {
                if rows.selected.is_empty() {
                    continue;
                }
                let block = blocks.add(&rows.block);
                is_undecided |= rows.is_undecided;
                let keyed = rows.keys()?.into_iter().zip(rows.selected);
                best.picks.extend(keyed.map(|(key, row)| Pick { key, block, row }));
                if best.picks.len() >= self.step_samples + self.step_samples / 2 {
                    best.trim();
                }
            }
            best.trim();
            self.views.check_time()?;
        }

        let mut picks = best.picks;
        picks.sort_unstable_by(|one, other| in_order(self.order, one, other));
        let needs_samples = is_undecided || !matches!(self.projector, Projector::OnlyId);
        let length = if needs_samples { blocks.step_length(&picks) } else { picks.len() };
        let is_last = picks.len() < self.step_samples && length == picks.len();
        picks.truncate(length);
        let table = if needs_samples { Some(blocks.table(&self.request, view, &picks).await?) } else { None };
        Ok(Step { keys: picks.iter().map(|pick| pick.key).collect(), table, is_undecided, is_last })
    }
}

#[async_trait]
impl Batches<SampleBatch> for Scan {
    async fn next_batch(&mut self) -> Result<Option<SampleBatch>, ReadError> {
        if self.is_finished() {
            return Ok(None);
        }
        self.views.begin_step();
        self.batch().await.map(Some)
    }

    fn is_finished(&self) -> bool {
        self.samples_left == 0 || (self.step.is_last && self.given == self.step.keys.len())
    }
}

/// The first `count` rows of those seen so far, in no order.
struct Best {
    picks: Vec<Pick>,
    /// Narrowed to the times at which a row could still be among them.
    request: Request,
    order: Order,
    count: usize,
}

impl Best {
    fn new(request: Request, order: Order, count: usize) -> Self {
        Self { picks: Vec::new(), request, order, count }
    }

    fn trim(&mut self) {
        if self.picks.len() < self.count {
            return;
        }
        let order = self.order;
        let (_, worst, _) = self.picks.select_nth_unstable_by(self.count - 1, |one, other| in_order(order, one, other));
        let ts = worst.key.id.ts;
        self.picks.truncate(self.count);
        self.request.window = match order {
            Order::OldestFirst => self.request.window.within(i64::MIN, ts),
            Order::NewestFirst => self.request.window.within(ts, i64::MAX),
        };
    }
}

fn in_order(order: Order, one: &Pick, other: &Pick) -> std::cmp::Ordering {
    match order {
        Order::OldestFirst => one.key.cmp(&other.key),
        Order::NewestFirst => other.key.cmp(&one.key),
    }
}
