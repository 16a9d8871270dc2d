//! Summaries of intervals. The storage summarises each slice window, and the summaries of one interval are merged here.
//!
//! Summaries arrive in time order, so one interval at a time is in memory, unless gaps are to be filled.

mod fill;
mod intervals;
mod merge;
mod parse;
mod plan;
mod results;

use std::sync::Arc;

use axum::http::{HeaderValue, header};
use bson::RawBson;
use hvdf_common::plugin::read::{AggregateRequest, ReadError, Window};

pub(crate) use self::fill::Fill;
use self::fill::Filler;
pub(crate) use self::intervals::Intervals;
use self::merge::{Groups, Merger};
pub(crate) use self::parse::parse_request;
use self::plan::Plan;
use self::results::{Row, RowWriter};
use crate::deadline::Deadline;
use crate::output::{Answer, Format, Work};
use crate::prefetch::{ParallelReads, Prefetch};
use crate::select::Selection;

pub(crate) struct Aggregation {
    pub(crate) selection: Selection,
    /// As it was asked for.
    pub(crate) window: Window,
    pub(crate) intervals: Intervals,
    pub(crate) request: Arc<AggregateRequest>,
    pub(crate) fill: Option<Fill>,
    pub(crate) format: Format,
    pub(crate) deadline: Deadline,
}

impl Work for Aggregation {
    fn has_expressions(&self) -> bool {
        self.selection.has_filter()
    }

    async fn write(mut self, answer: &mut Answer) -> Result<(), ReadError> {
        self.selection.storage.check_aggregate(&self.request)?;
        answer.headers.insert(header::VARY, HeaderValue::from_static("accept"));
        let mut writer = RowWriter::start(&self.request, self.format, &mut answer.bytes)?;
        if let Some(plan) = self.plan().await? {
            self.write_rows(&plan, &mut writer, answer).await?;
        }
        writer.finish(&mut answer.bytes);
        Ok(())
    }
}

impl Aggregation {
    async fn write_rows(self, plan: &Plan, writer: &mut RowWriter, answer: &mut Answer) -> Result<(), ReadError> {
        let [first, last] = [self.given_first(), self.given_last()].map(|end| end.map(|ts| plan.grid.number_of(ts)));
        let Self { selection, window, request, fill, mut deadline, .. } = self;
        let filler = fill.map(|fill| Filler::new(fill, &request, first, last)).transpose()?;
        let mut rows = Rows { request: &request, window, plan, writer, filler, results: Vec::new() };

        let mut reads = ParallelReads::new(plan.reads.clone(), |read, deadline: &Deadline| {
            let wanted = selection.in_window(read, deadline.max_time());
            Prefetch::start(deadline, selection.reader.aggregate(wanted, request.clone(), plan.grid.clone()))
        });
        let mut merger = Merger::default();
        while let Some(summaries) = reads.next(&mut deadline).await? {
            for summary in summaries {
                let Some(interval) = merger.add(summary)? else { continue };
                rows.add(interval, &mut answer.bytes)?;
                if answer.is_full() {
                    answer.send().await;
                }
            }
        }
        rows.add(merger.finish(), &mut answer.bytes)?;
        match rows.filler {
            Some(filler) => filler.write(&plan.grid, rows.writer, answer).await,
            None => Ok(()),
        }
    }
}

/// Turns complete summaries into rows, and writes them or holds them for filling.
struct Rows<'a> {
    request: &'a AggregateRequest,
    /// As it was asked for.
    window: Window,
    plan: &'a Plan,
    writer: &'a mut RowWriter,
    filler: Option<Filler>,
    /// Room for one row's results.
    results: Vec<Option<RawBson>>,
}

impl Rows<'_> {
    fn add(&mut self, interval: Groups, out: &mut Vec<u8>) -> Result<(), ReadError> {
        for (key, mut summary) in interval {
            let window = self.plan.grid.window_of(summary.number);
            let inside = window.within(self.window.first, self.window.last);
            let length_ms = self.plan.rate_length_ms.unwrap_or(inside.last - inside.first + 1);
            self.results.clear();
            for field in &mut summary.fields {
                self.results.extend(self.request.ops.iter().map(|op| op.result(field, length_ms)));
            }
            if self.results.iter().all(Option::is_none) {
                continue;
            }
            let row = Row { start_ms: window.first, group: &summary.group, results: &self.results };
            match &mut self.filler {
                Some(filler) => filler.add(summary.number, key, &row)?,
                None => self.writer.write(&row, out)?,
            }
        }
        Ok(())
    }
}
