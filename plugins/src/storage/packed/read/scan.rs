//! Samples in the order of time, from blocks that are sorted by source.
//!
//! Each step looks at the keys of the blocks that could hold the next samples, keeps the best few, and rebuilds only
//! those. So its memory is the same however many blocks overlap in time.

use std::collections::VecDeque;

use async_trait::async_trait;
use bson::{RawDocumentBuf, rawdoc};
use hvdf_common::plugin::read::{Batches, Order, ReadError, SampleBatch, SampleRequest, SliceSelection, SortKey};

use super::blocks::SegmentBlocks;
use super::materialize::{Pick, PickedBlocks, to_batch};
use super::projection::Projector;
use super::request::Request;
use super::view::{View, Views};
use crate::storage::packed::error::Error;
use crate::storage::packed::key::SampleKey;

const MAX_STEP_SAMPLES: usize = 32_768;
/// Each step takes this many times the samples of the one before, since MongoDB's verdict may leave few of them.
const STEP_GROWTH: usize = 8;

pub(super) struct Scan {
    /// What has not been read yet.
    request: Request,
    views: Views,
    order: Order,
    projector: Projector,
    samples_left: u64,
    batch_samples: usize,
    step_samples: usize,
    ready: VecDeque<(SampleKey, RawDocumentBuf)>,
    is_at_end: bool,
}

/// What one step has read.
struct Step {
    samples: Vec<(SampleKey, RawDocumentBuf)>,
    /// The key after which the next step starts. `None` where nothing is left.
    resume_after: Option<SampleKey>,
}

impl Scan {
    pub(super) async fn start(selection: &SliceSelection, asked: &SampleRequest) -> Result<Self, ReadError> {
        let request = Request::of(selection).await?;
        let samples_left = asked.limit.unwrap_or(u64::MAX);
        Ok(Self {
            views: Views::new(&request),
            request,
            order: asked.order,
            projector: Projector::of(&asked.projection, selection).await?,
            samples_left,
            batch_samples: asked.batch_samples.max(1) as usize,
            step_samples: samples_left.clamp(1, MAX_STEP_SAMPLES as u64) as usize,
            ready: VecDeque::new(),
            is_at_end: samples_left == 0,
        })
    }

    /// The key that has `skip` others before it. The time limit holds for all steps together.
    pub(super) async fn key_after_skipping(mut self, mut skip: u64) -> Result<Option<SortKey>, ReadError> {
        while !self.is_at_end {
            self.advance().await?;
            match skip.checked_sub(self.ready.len() as u64) {
                Some(left) => skip = left,
                None => return Ok(Some(self.ready[skip as usize].0.to_sort_key())),
            }
            self.ready.clear();
        }
        Ok(None)
    }

    async fn advance(&mut self) -> Result<(), ReadError> {
        let mut step = loop {
            let view = self.views.current(&self.request).await?;
            match self.step(&view).await {
                Ok(step) => break step,
                Err(error) => self.views.recover(&self.request, error).await?,
            }
        };
        step.samples.truncate(usize::try_from(self.samples_left).unwrap_or(usize::MAX));
        self.samples_left -= step.samples.len() as u64;
        let (keys, samples): (Vec<_>, Vec<_>) = step.samples.into_iter().unzip();
        self.ready.extend(keys.into_iter().zip(self.projector.apply(samples).await?));
        match step.resume_after {
            Some(key) if self.samples_left > 0 => self.request.go_past(key, self.order),
            _ => self.is_at_end = true,
        }
        self.step_samples = (self.step_samples * STEP_GROWTH).min(MAX_STEP_SAMPLES);
        Ok(())
    }

    async fn step(&self, view: &View) -> Result<Step, Error> {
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
                let keys = rows.keys()?;
                best.picks.extend(keys.into_iter().zip(&rows.selected).map(|(key, row)| Pick {
                    key,
                    block,
                    row: *row,
                }));
                if best.picks.len() >= 2 * self.step_samples {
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
        let has_more = picks.len() >= self.step_samples || length < picks.len();
        picks.truncate(length);
        let samples = if needs_samples {
            blocks.samples(&self.request, view, &picks).await?
        } else {
            picks.iter().map(|pick| rawdoc! { "_id": pick.key.id.to_object_id() }).collect()
        };
        let resume_after = picks.last().filter(|_| has_more).map(|pick| pick.key);
        let matches = match &self.request.filter {
            Some(filter) if is_undecided => filter.server.matches(&samples, &filter.document).await?,
            _ => vec![true; samples.len()],
        };
        let keyed = picks.iter().map(|pick| pick.key).zip(samples);
        let samples = keyed.zip(matches).filter(|(_, matches)| *matches).map(|(sample, _)| sample).collect();
        Ok(Step { samples, resume_after })
    }
}

#[async_trait]
impl Batches<SampleBatch> for Scan {
    async fn next_batch(&mut self) -> Result<Option<SampleBatch>, ReadError> {
        if self.is_finished() {
            return Ok(None);
        }
        if self.ready.is_empty() {
            self.views.begin_step();
            self.advance().await?;
        }
        let (keys, samples): (Vec<_>, Vec<_>) = self.ready.drain(..self.ready.len().min(self.batch_samples)).unzip();
        Ok(Some(to_batch(samples, keys)))
    }

    fn is_finished(&self) -> bool {
        self.is_at_end && self.ready.is_empty()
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
