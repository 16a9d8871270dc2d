//! Aggregates over columns.
//!
//! Each step summarizes a stretch of time from one view, and gives its summaries only once it is complete. So a step
//! that has to start again counts nothing twice. A step ends early where it would be long, or hold too many summaries.

use std::sync::Arc;

use async_trait::async_trait;
use bson::RawBson;
use foldhash::HashMap;
use hvdf_columns::{FieldValues, Slot, Values};
use hvdf_common::plugin::read::{
    AggregateRequest, Batches, Field, IntervalGrid, IntervalSummary, Measure, Order, ReadError, Window, heap_bytes,
};

use super::blocks::SegmentBlocks;
use super::request::Request;
use super::rows::BlockRows;
use super::summary::UnorderedSummary;
use super::view::{Segment, View, Views};
use crate::storage::packed::error::Error;
use crate::storage::packed::key::SourceHash;

const STEP_SAMPLES: u64 = 4_000_000;
/// The summaries that a step holds, before it leaves its later intervals to the next.
const STEP_BYTES: usize = 6 << 20;
/// One interval cannot be divided that way.
const MAX_INTERVAL_BYTES: usize = 64 << 20;

pub(super) struct Aggregate {
    /// What has not been summarized yet.
    request: Request,
    views: Views,
    wanted: Arc<AggregateRequest>,
    grid: IntervalGrid,
    /// How many intervals the next step takes, once the summaries of an earlier one have filled its memory.
    step_intervals: Option<i64>,
}

/// The samples of one interval, and of one source where the request is by source.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct GroupKey {
    interval: i64,
    source: SourceHash,
}

struct Group {
    /// As its earliest sample spells it, with that one's time.
    source: Option<(i64, RawBson)>,
    fields: Vec<UnorderedSummary>,
}

struct Step<'a> {
    wanted: &'a AggregateRequest,
    grid: IntervalGrid,
    /// Its window ends where the step does.
    request: Request,
    groups: HashMap<GroupKey, Group>,
    /// About how much memory the groups take.
    bytes: usize,
}

impl Aggregate {
    pub(super) fn new(request: Request, wanted: Arc<AggregateRequest>, grid: IntervalGrid) -> Self {
        Self { views: Views::new(&request), request, wanted, grid, step_intervals: None }
    }

    /// Answers the summaries, and the last millisecond that they cover.
    async fn step(&self, view: &View) -> Result<(Vec<IntervalSummary>, i64), Error> {
        let mut segments = view.segments(Order::OldestFirst);
        segments.retain(|segment| self.request.overlaps(segment.window()));
        let mut step = Step {
            wanted: &self.wanted,
            grid: self.grid,
            request: self.request.clone(),
            groups: HashMap::default(),
            bytes: 0,
        };
        step.request.window.last = step_end(&segments, self.request.window);
        if let (Some(intervals), Some(oldest)) = (self.step_intervals, segments.first()) {
            let first = self.grid.number_of(self.request.window.first.max(oldest.window().first));
            step.request.window = step.request.window.within(i64::MIN, step.window_of(first + intervals - 1).last);
        }
        let mut blocks = SegmentBlocks::of(&segments);
        while let Some(mut rows) = blocks.next(&step.request, view).await? {
            rows.decide(&step.request).await?;
            step.add(&mut rows)?;
            step.shorten_if_full()?;
            self.views.check_time()?;
        }
        let last = step.request.window.last;
        Ok((step.into_summaries(), last))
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
                    self.step_intervals = intervals_that_fit(&summaries);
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
fn intervals_that_fit(summaries: &[IntervalSummary]) -> Option<i64> {
    let bytes: usize = summaries.iter().map(IntervalSummary::size_bytes).sum();
    let intervals = summaries.last()?.number - summaries.first()?.number + 1;
    (bytes > STEP_BYTES / 4).then(|| ((intervals as f64 * (STEP_BYTES / 4 * 3) as f64 / bytes as f64) as i64).max(1))
}

/// A step ends before the first segment that starts once it has enough samples.
fn step_end(segments: &[Segment<'_>], window: Window) -> i64 {
    let mut samples = 0;
    for segment in segments {
        if samples >= STEP_SAMPLES && segment.window().first > window.first {
            return segment.window().first - 1;
        }
        samples += segment.count();
    }
    window.last
}

impl Step<'_> {
    fn add(&mut self, rows: &mut BlockRows) -> Result<(), ReadError> {
        if rows.selected.is_empty() {
            return Ok(());
        }
        let wanted = self.wanted;
        if wanted.measures.iter().any(|measure| matches!(measure, Measure::First | Measure::Last)) {
            rows.load_ids()?;
        }
        let values = field_values(rows, &wanted.fields)?;
        let mut rest = &rows.selected[..];
        while let Some(&first_row) = rest.first() {
            let ts = rows.times[first_row as usize];
            let source = rows.source_indexes[first_row as usize];
            let interval = self.grid.number_of(ts);
            let window = self.window_of(interval);
            // In a run, a group's rows follow each other.
            let is_in_group = |row: &u32| {
                window.contains(rows.times[*row as usize])
                    && (!wanted.by_source || rows.source_indexes[*row as usize] == source)
            };
            let (same, later) = rest.split_at(rest.iter().position(|row| !is_in_group(row)).unwrap_or(rest.len()));
            rest = later;

            let key = GroupKey { interval, source: if wanted.by_source { rows.source(first_row) } else { 0 } };
            let group = self.groups.entry(key).or_insert_with(|| Group { source: None, fields: Vec::new() });
            self.bytes -= group.memory_bytes();
            group.fields.resize_with(values.len(), UnorderedSummary::default);
            if wanted.by_source && group.source.as_ref().is_none_or(|(earliest, _)| ts < *earliest) {
                group.source = Some((ts, rows.block.sources.get(source as usize).into()));
            }
            for (summary, values) in group.fields.iter_mut().zip(&values) {
                summary.add(&wanted.measures, values, rows, same);
            }
            self.bytes += group.memory_bytes();
        }
        Ok(())
    }

    fn window_of(&self, interval: i64) -> Window {
        let first = interval * self.grid.length.millis() - self.grid.offset_ms;
        Window { first, last: first + self.grid.length.millis() - 1 }
    }

    /// Leaves the later half of the intervals to the next step.
    fn shorten_if_full(&mut self) -> Result<(), ReadError> {
        let is_one_interval =
            self.grid.number_of(self.request.window.first) == self.grid.number_of(self.request.window.last);
        if self.bytes > STEP_BYTES && !is_one_interval {
            let mut intervals: Vec<i64> = self.groups.keys().map(|key| key.interval).collect();
            intervals.sort_unstable();
            intervals.dedup();
            let last_kept = intervals[(intervals.len() - 1) / 2];
            self.groups.retain(|key, _| key.interval <= last_kept);
            self.bytes = self.groups.values().map(Group::memory_bytes).sum();
            self.request.window = self.request.window.within(i64::MIN, self.window_of(last_kept).last);
        }
        if self.bytes > MAX_INTERVAL_BYTES {
            let advice = "choose some with source or query, or ask for fewer fields";
            return Err(ReadError::TooLarge(format!(
                "by: an interval has over {} sources: {advice}",
                self.groups.len()
            )));
        }
        Ok(())
    }

    fn into_summaries(self) -> Vec<IntervalSummary> {
        let mut summaries = Vec::with_capacity(self.groups.len());
        let mut groups: Vec<_> = self.groups.into_iter().collect();
        groups.sort_unstable_by_key(|(key, _)| key.interval);
        for (key, group) in groups {
            let source = group.source.as_ref().map(|(_, source)| source.as_raw_bson_ref());
            let mut summary = IntervalSummary::new(self.wanted, key.interval, source);
            summary.fields = group.fields.into_iter().map(UnorderedSummary::finish).collect();
            summaries.push(summary);
        }
        summaries
    }
}

impl Group {
    /// Nothing until it has its fields.
    fn memory_bytes(&self) -> usize {
        let source = self.source.as_ref().map_or(0, |(_, source)| size_of::<Self>() + heap_bytes(source));
        source + self.fields.iter().map(UnorderedSummary::memory_bytes).sum::<usize>()
    }
}

/// Each field's values, from its columns where they can tell, and else from the selected samples.
fn field_values(rows: &BlockRows, fields: &[Field]) -> Result<Vec<FieldValues>, ReadError> {
    let mut samples = Vec::new();
    let mut all = Vec::with_capacity(fields.len());
    for field in fields {
        if let Some(values) = rows.block.decode(|block| block.field(&field.keys))? {
            all.push(values);
            continue;
        }
        if samples.is_empty() {
            samples = rows.samples()?;
        }
        let mut slots = vec![Slot::Missing; rows.block.count];
        let mut values = Values::default();
        for (row, sample) in rows.selected.iter().zip(&samples) {
            if let Some(value) = field.value_in(sample) {
                slots[*row as usize] = Slot::Listed(values.push(value.as_raw_bson_ref()));
            }
        }
        all.push(FieldValues::Mixed { slots, values });
    }
    Ok(all)
}
