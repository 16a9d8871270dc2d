//! How an aggregate divides time. Query works out calendars and zones, so a storage sees only lengths in milliseconds.

use std::sync::Arc;

use super::Window;

/// Divides time into intervals, which are numbered one after another.
#[derive(Debug, Clone)]
pub struct IntervalGrid {
    stretches: Arc<[Stretch]>,
}

/// Intervals of one length that follow each other, until the next stretch starts. A month is mostly a stretch by itself,
/// and so is a day on which the clocks change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stretch {
    pub start_ms: i64,
    /// The length of each interval, at least 1.
    pub length_ms: i64,
    /// The number of the interval that starts at `start_ms`.
    pub first_number: i64,
}

impl IntervalGrid {
    /// The stretches come oldest first, and there is at least one. The first also reaches back without end.
    pub fn new(stretches: Vec<Stretch>) -> Self {
        assert!(!stretches.is_empty(), "a grid needs a stretch");
        Self { stretches: stretches.into() }
    }

    /// The number of the interval that holds a time.
    #[inline]
    pub fn number_of(&self, ts: i64) -> i64 {
        let stretch = self.stretches[self.stretch_at(ts)];
        stretch.first_number + ts.saturating_sub(stretch.start_ms).div_euclid(stretch.length_ms)
    }

    /// The times of an interval.
    #[inline]
    pub fn window_of(&self, number: i64) -> Window {
        let stretch = self.stretches[self.stretches[1..].partition_point(|next| next.first_number <= number)];
        let first = stretch.start_ms + (number - stretch.first_number) * stretch.length_ms;
        Window { first, last: first + stretch.length_ms - 1 }
    }

    /// The stretches that a window touches: at least one.
    pub fn stretches_in(&self, window: Window) -> &[Stretch] {
        &self.stretches[self.stretch_at(window.first)..=self.stretch_at(window.last.max(window.first))]
    }

    #[inline]
    fn stretch_at(&self, ts: i64) -> usize {
        self.stretches[1..].partition_point(|next| next.start_ms <= ts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_run_on_across_stretches() {
        let stretch = |start_ms, length_ms, first_number| Stretch { start_ms, length_ms, first_number };
        let grid = IntervalGrid::new(vec![stretch(0, 10, 0), stretch(20, 7, 2), stretch(27, 10, 3)]);
        assert_eq!([-1, 0, 19, 20, 26, 27, 37].map(|ts| grid.number_of(ts)), [-1, 0, 1, 2, 2, 3, 4]);
        assert_eq!([-1, 2, 4].map(|number| grid.window_of(number).first), [-10, 20, 37]);
        assert_eq!(grid.window_of(2).last, 26);
        assert_eq!(grid.stretches_in(Window { first: 19, last: 26 }).len(), 2);
    }
}
