//! What an aggregate reads, and into which intervals it divides that.

use hvdf_common::plugin::read::{IntervalGrid, Order, ReadError, Stretch, Window};
use hvdf_runtime::duration::DAY_MS;

use super::intervals::Calendar;
use super::{Aggregation, Intervals};
use crate::deadline::PARALLEL_COMMANDS;
use crate::select::Scan;

/// Over a longer time than this, it is quicker to ask where the samples are than to work out every month.
const MAX_BLIND_SPAN_MS: i64 = 100 * 365 * DAY_MS;
/// A storage may spell out each stretch of its window in a MongoDB command.
const STRETCHES_A_READ: usize = 256;

pub(super) struct Plan {
    pub(super) grid: IntervalGrid,
    /// Oldest first.
    pub(super) reads: Vec<Window>,
    /// The time that a rate is taken over, where that is not the interval's length.
    pub(super) rate_length_ms: Option<i64>,
}

impl Aggregation {
    /// The window's first millisecond, unless it is open at that end.
    pub(super) fn given_first(&self) -> Option<i64> {
        Some(self.window.first).filter(|first| *first != Window::ALL.first)
    }

    pub(super) fn given_last(&self) -> Option<i64> {
        Some(self.window.last).filter(|last| *last != Window::ALL.last)
    }

    /// `None` where the answer has no intervals.
    pub(super) async fn plan(&mut self) -> Result<Option<Plan>, ReadError> {
        match self.intervals.clone() {
            Intervals::All => self.plan_one_interval().await,
            Intervals::Repeating(calendar) => self.plan_calendar(&calendar).await,
        }
    }

    /// An open window ends at its first or its last sample.
    async fn plan_one_interval(&mut self) -> Result<Option<Plan>, ReadError> {
        let Some(first) = self.end_of_window(self.given_first(), Order::OldestFirst).await? else { return Ok(None) };
        let Some(last) = self.end_of_window(self.given_last(), Order::NewestFirst).await? else { return Ok(None) };
        if last < first {
            return Ok(None);
        }
        self.selection = self.selection.during(Window { first, last });
        let grid = IntervalGrid::new(vec![Stretch { start_ms: first, length_ms: last - first + 1, first_number: 0 }]);
        let rate_length_ms = self.given_last().is_none().then_some(last - first);
        Ok(Some(Plan { grid, reads: self.reads(|_| false).await?, rate_length_ms }))
    }

    async fn end_of_window(&mut self, given: Option<i64>, order: Order) -> Result<Option<i64>, ReadError> {
        if given.is_some() {
            return Ok(given);
        }
        Ok(Scan::first(self.selection.clone(), order, &mut self.deadline).await?.map(|key| key.ts))
    }

    async fn plan_calendar(&mut self, calendar: &Calendar) -> Result<Option<Plan>, ReadError> {
        let period = self.selection.storage.summary_period();
        let check_period =
            |stretches: &[Stretch]| period.map_or(Ok(()), |period| calendar.check_period(period, stretches));
        check_period(&[])?;
        // A zone may divide rollups only at times that have none.
        let needs_extent = |span_ms| !calendar.is_regular() && (span_ms > MAX_BLIND_SPAN_MS || period.is_some());
        let reads = self.reads(needs_extent).await?;

        let is_filled = |_: &i64| self.fill.is_some();
        let first = self.given_first().filter(is_filled).or(reads.first().map(|read| read.first));
        let last = self.given_last().filter(is_filled).or(reads.last().map(|read| read.last));
        let Some((first, last)) = first.zip(last).filter(|(first, last)| first <= last) else { return Ok(None) };
        let grid = calendar.grid(Window { first, last });
        reads.iter().try_for_each(|read| check_period(grid.stretches_in(*read)))?;
        let reads = reads.into_iter().flat_map(|read| cut_at_stretches(read, &grid)).collect();
        Ok(Some(Plan { grid, reads, rate_length_ms: None }))
    }

    /// MongoDB gives a command one core, so a few large windows are cut into more. `needs_extent` is given the time that
    /// the slices span, and says whether to narrow it to the samples in any case.
    async fn reads(&mut self, needs_extent: impl Fn(i64) -> bool) -> Result<Vec<Window>, ReadError> {
        let windows = self.selection.slice_windows(Order::OldestFirst);
        let Some((oldest, newest)) = windows.first().zip(windows.last()) else { return Ok(windows) };
        let commands = if self.selection.storage.aggregates_in_mongodb() { PARALLEL_COMMANDS } else { 1 };
        if windows.len() >= commands && !needs_extent(newest.last - oldest.first) {
            return Ok(windows);
        }
        let Some(extent) = self.selection.extent(&mut self.deadline).await? else { return Ok(Vec::new()) };
        let windows = self.selection.during(extent).slice_windows(Order::OldestFirst);
        let shares = commands.div_ceil(windows.len().max(1));
        Ok(windows.into_iter().flat_map(|window| divide(window, shares as i64)).collect())
    }
}

fn divide(whole: Window, shares: i64) -> impl Iterator<Item = Window> {
    let Window { first, last } = whole;
    let start = move |share: i64| first + (last - first + 1) * share / shares;
    let windows = (0..shares).map(move |share| Window { first: start(share), last: start(share + 1) - 1 });
    windows.filter(|window| !window.is_empty())
}

fn cut_at_stretches(mut rest: Window, grid: &IntervalGrid) -> Vec<Window> {
    let mut pieces = Vec::new();
    while let Some(later) = grid.stretches_in(rest).get(STRETCHES_A_READ) {
        pieces.push(rest.within(i64::MIN, later.start_ms - 1));
        rest.first = later.start_ms;
    }
    pieces.push(rest);
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_cover(pieces: &[Window], Window { first, last }: Window) {
        assert_eq!((pieces[0].first, pieces[pieces.len() - 1].last), (first, last));
        assert!(pieces.windows(2).all(|pair| pair[0].last + 1 == pair[1].first));
    }

    #[test]
    fn shares_cover_their_window_once() {
        for (first, last) in [(-5, 5), (7, 7), (0, 2), (Window::ALL.first, Window::ALL.last)] {
            let whole = Window { first, last };
            assert_cover(&Vec::from_iter(divide(whole, 4)), whole);
        }
    }

    #[test]
    fn a_read_has_a_bounded_number_of_stretches() {
        let stretch = |number| Stretch { start_ms: number * 10, length_ms: 10, first_number: number };
        let grid = IntervalGrid::new((0..1000).map(stretch).collect());
        let whole = Window { first: 15, last: 9000 };
        let pieces = cut_at_stretches(whole, &grid);
        assert_cover(&pieces, whole);
        assert!(pieces.iter().all(|piece| grid.stretches_in(*piece).len() <= STRETCHES_A_READ));
    }
}
