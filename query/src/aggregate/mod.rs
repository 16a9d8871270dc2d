//! Summaries of intervals. The storage summarises each slice window, and the summaries of one interval are merged here.
//!
//! Summaries arrive in time order, so one interval at a time is in memory.

mod intervals;
mod merge;
mod parse;
mod results;

use std::sync::Arc;

use hvdf_common::plugin::read::{AggregateRequest, Order, ReadError, Window};

use self::intervals::GridWindow;
pub(crate) use self::intervals::Intervals;
use self::merge::Merger;
pub(crate) use self::parse::{parse_fields, parse_ops};
use crate::deadline::{Deadline, PARALLEL_COMMANDS};
use crate::output::{Answer, Work};
use crate::prefetch::{ParallelReads, Prefetch};
use crate::select::{Selection, SliceWindow};

pub(crate) struct Aggregation {
    pub(crate) selection: Selection,
    pub(crate) intervals: Intervals,
    pub(crate) request: Arc<AggregateRequest>,
    pub(crate) deadline: Deadline,
}

impl Work for Aggregation {
    fn has_expressions(&self) -> bool {
        self.selection.has_filter()
    }

    async fn write(mut self, answer: &mut Answer) -> Result<(), ReadError> {
        self.selection.storage.check_aggregate(&self.request)?;
        let slice_windows = self.slice_windows().await?;
        let Self { selection, intervals, request, mut deadline } = self;
        let windows = intervals.cut(&slice_windows, selection.storage.summary_period())?;

        let mut reads = ParallelReads::new(windows, |GridWindow { slice_window, grid }, deadline: &Deadline| {
            let (storage, request) = (selection.storage.clone(), request.clone());
            let selection = selection.in_slice(slice_window, deadline.max_time());
            Prefetch::start(deadline, async move { storage.aggregate(&selection, &request, grid).await })
        });
        let mut merger = Merger::new(&request, &intervals);
        while let Some(summaries) = reads.next(&mut deadline).await? {
            for summary in summaries {
                merger.add(summary, &mut answer.bytes)?;
                if answer.is_full() {
                    answer.send().await;
                }
            }
        }
        merger.finish(&mut answer.bytes)
    }
}

impl Aggregation {
    /// What to read. MongoDB gives a command one core, so a few large windows are cut into more.
    async fn slice_windows(&mut self) -> Result<Vec<SliceWindow>, ReadError> {
        let windows = self.selection.slice_windows(Order::OldestFirst);
        let commands = if self.selection.storage.aggregates_in_mongodb() { PARALLEL_COMMANDS } else { 1 };
        if windows.len() >= commands && !self.intervals.has_zone() {
            return Ok(windows);
        }
        // An open window has thousands of years, and as many changes of a zone's offset.
        let Some(extent) = self.selection.extent(&mut self.deadline).await? else { return Ok(Vec::new()) };
        let windows = self.selection.during(extent).slice_windows(Order::OldestFirst);
        let shares = commands.div_ceil(windows.len().max(1));
        Ok(windows.into_iter().flat_map(|window| divide(window, shares as i64)).collect())
    }
}

fn divide(whole: SliceWindow, shares: i64) -> impl Iterator<Item = SliceWindow> {
    let Window { first, last } = whole.window;
    let start = move |share: i64| first + (last - first + 1) * share / shares;
    let windows = (0..shares).map(move |share| Window { first: start(share), last: start(share + 1) - 1 });
    windows.filter(|window| !window.is_empty()).map(move |window| SliceWindow { window, ..whole })
}

#[cfg(test)]
mod tests {
    use hvdf_common::SliceId;

    use super::*;

    #[test]
    fn shares_cover_their_window_once() {
        for (first, last) in [(-5, 5), (7, 7), (0, 2), (Window::ALL.first, Window::ALL.last)] {
            let whole = SliceWindow { slice: SliceId::Whole, window: Window { first, last } };
            let shares: Vec<_> = divide(whole, 4).collect();
            assert_eq!((shares[0].window.first, shares[shares.len() - 1].window.last), (first, last));
            assert!(shares.windows(2).all(|pair| pair[0].window.last + 1 == pair[1].window.first));
        }
    }
}
