//! Aggregates over columns.
//!
//! Each step summarizes a stretch of time from one view, and gives its summaries only once it is complete. So a step
//! that has to start again counts nothing twice. A step ends early where it would be long, or hold too many summaries.

use std::sync::Arc;

use async_trait::async_trait;
use hvdf_columns::FieldValues;
use hvdf_common::plugin::read::{
    AggregateRequest, Batches, IntervalGrid, IntervalSummary, Measure, Order, ReadError, Window, check_interval_size,
};

use super::blocks::SegmentBlocks;
use super::counters::{Counters, sort_as_run};
use super::groups::Groups;
use super::request::Request;
use super::rows::BlockRows;
use super::view::{Segment, View, Views};
use crate::storage::packed::error::Error;

/// The samples that a step reads, and the memory that its summaries take before it leaves its later intervals to the next.
#[derive(Clone, Copy)]
struct StepSize {
    samples: u64,
    bytes: usize,
}

const USUAL_STEP: StepSize = StepSize { samples: 4_000_000, bytes: 6 << 20 };
/// Percentiles may keep every number, and counters have to start again if they run out of room.
const ROOMY_STEP: StepSize = StepSize { samples: 2_000_000, bytes: 32 << 20 };

pub(super) struct Aggregate {
    /// What has not been summarized yet.
    request: Request,
    views: Views,
    wanted: Arc<AggregateRequest>,
    grid: IntervalGrid,
    size: StepSize,
    /// How many intervals the next step takes, once the summaries of an earlier one have filled its memory.
    step_intervals: Option<i64>,
}

struct Step<'a> {
    aggregate: &'a Aggregate,
    view: &'a View,
    /// Its window ends where the step does.
    request: Request,
    groups: Groups,
}

impl Aggregate {
    pub(super) fn new(request: Request, wanted: Arc<AggregateRequest>, grid: IntervalGrid) -> Self {
        let needs_room = wanted.needs_any(&[Measure::Distribution, Measure::Increase]);
        let size = if needs_room { ROOMY_STEP } else { USUAL_STEP };
        Self { views: Views::new(&request), request, wanted, grid, size, step_intervals: None }
    }

    /// Answers the summaries, and the last millisecond that they cover.
    async fn step(&self, view: &View) -> Result<(Vec<IntervalSummary>, i64), Error> {
        let mut segments = view.segments(Order::OldestFirst);
        segments.retain(|segment| self.request.overlaps(segment.window()));
        let mut step = Step { aggregate: self, view, request: self.request.clone(), groups: Groups::default() };
        step.request.window.last = step_end(&segments, self.request.window, self.size.samples);
        if let (Some(intervals), Some(oldest)) = (self.step_intervals, segments.first()) {
            let first = self.grid.number_of(self.request.window.first.max(oldest.window().first));
            step.request.window = step.request.window.within(i64::MIN, self.grid.window_of(first + intervals - 1).last);
        }
        if self.wanted.needs_any(&[Measure::Increase]) {
            while step.read_by_source(&segments).await? == Attempt::Shortened {
                step.groups = Groups::default();
            }
        } else {
            step.read(&segments).await?;
        }
        Ok((step.groups.into_summaries(), step.request.window.last))
    }
}

#[async_trait]
impl Batches<Vec<IntervalSummary>> for Aggregate {
    async fn next_batch(&mut self) -> Result<Option<Vec<IntervalSummary>>, ReadError> {
        self.views.begin_step();
        while !self.is_finished() {
            let view = self.views.current(&self.request).await?;
            match self.step(&view).await {
                Ok((summaries, last)) => {
                    self.request.window.first = last + 1;
                    self.step_intervals = intervals_that_fit(&summaries, self.size.bytes);
                    return Ok(Some(summaries));
                }
                Err(error) => self.views.recover(&self.request, error).await?,
            }
        }
        Ok(None)
    }

    fn is_finished(&self) -> bool {
        self.request.window.is_empty()
    }
}

/// How many intervals like those of these summaries fill a step. `None` where they are far from it.
fn intervals_that_fit(summaries: &[IntervalSummary], step_bytes: usize) -> Option<i64> {
    let bytes: usize = summaries.iter().map(IntervalSummary::size_bytes).sum();
    let intervals = summaries.last()?.number - summaries.first()?.number + 1;
    (bytes > step_bytes / 4).then(|| ((intervals as f64 * (step_bytes / 4 * 3) as f64 / bytes as f64) as i64).max(1))
}

/// A step ends before the first segment that starts once it has enough samples.
fn step_end(segments: &[Segment<'_>], window: Window, enough: u64) -> i64 {
    let mut samples = 0;
    for segment in segments {
        if samples >= enough && segment.window().first > window.first {
            return segment.window().first - 1;
        }
        samples += segment.count();
    }
    window.last
}

#[derive(PartialEq, Eq)]
enum Attempt {
    Complete,
    /// The step ends earlier now, and has to start again: its counters have gone past the new end.
    Shortened,
}

impl Step<'_> {
    async fn read(&mut self, segments: &[Segment<'_>]) -> Result<(), Error> {
        let mut blocks = SegmentBlocks::of(segments);
        while let Some((rows, fields)) = self.next_block(&mut blocks).await? {
            self.groups.add(&self.aggregate.wanted, &self.aggregate.grid, &rows, &fields, None)?;
            while let Some(last_kept) = self.shorten_if_full() {
                self.groups.drop_after(last_kept);
            }
            self.check_size()?;
        }
        Ok(())
    }

    /// Fresh blocks have any source, so all of them are opened before the first block of a run.
    async fn read_by_source(&mut self, segments: &[Segment<'_>]) -> Result<Attempt, Error> {
        let Aggregate { wanted, grid, .. } = self.aggregate;
        let (fresh, runs): (Vec<_>, Vec<_>) = segments.iter().partition(|it| matches!(it, Segment::Fresh(_)));
        let runs = SegmentBlocks::by_source(&runs, &self.request).await?;
        let mut counters = Counters::new(wanted.fields.len());
        for (mut blocks, are_runs) in [(SegmentBlocks::of(&fresh), false), (runs, true)] {
            while let Some((mut rows, fields)) = self.next_block(&mut blocks).await? {
                if are_runs {
                    counters.advance_to(&rows.block, &mut self.groups)?;
                } else {
                    sort_as_run(&mut rows)?;
                }
                let mut row_groups = vec![0; rows.block.count];
                self.groups.add(wanted, grid, &rows, &fields, Some(&mut row_groups))?;
                if self.shorten_if_full().is_some() {
                    return Ok(Attempt::Shortened);
                }
                self.check_size()?;
                counters.open(rows, fields, row_groups)?;
            }
        }
        counters.finish(&mut self.groups)?;
        Ok(Attempt::Complete)
    }

    /// The next block that has selected rows, and the values of each field.
    async fn next_block(&self, blocks: &mut SegmentBlocks<'_>) -> Result<Option<(BlockRows, Vec<FieldValues>)>, Error> {
        let Aggregate { wanted, views, .. } = self.aggregate;
        while let Some(mut rows) = blocks.next(&self.request, self.view).await? {
            views.check_time()?;
            rows.decide(&self.request).await?;
            if rows.selected.is_empty() {
                continue;
            }
            if wanted.needs_any(&[Measure::First, Measure::Last]) {
                rows.load_ids()?;
            }
            let mut samples = Vec::new();
            let fields = wanted.fields.iter().map(|field| rows.field_values(field, &mut samples));
            let fields = fields.collect::<Result<_, _>>()?;
            return Ok(Some((rows, fields)));
        }
        Ok(None)
    }

    /// Leaves the later half of the intervals to the next step, and answers the last that stays.
    fn shorten_if_full(&mut self) -> Option<i64> {
        let Aggregate { grid, size, .. } = self.aggregate;
        let window = &mut self.request.window;
        let last_interval = grid.number_of(window.last);
        if self.groups.memory_bytes() <= size.bytes || grid.number_of(window.first) == last_interval {
            return None;
        }
        let last_kept = Some(self.groups.middle_interval()).filter(|middle| *middle < last_interval)?;
        window.last = grid.window_of(last_kept).last;
        Some(last_kept)
    }

    /// One interval cannot be divided between steps that way. A group takes up to twice the memory of its summary, which
    /// is what the limit is about.
    fn check_size(&self) -> Result<(), ReadError> {
        check_interval_size(self.groups.len(), self.groups.memory_bytes() / 2)
    }
}
