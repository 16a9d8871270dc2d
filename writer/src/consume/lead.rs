//! Keeps a topic's partitions near each other in time while they work through a backlog.
//!
//! Each gets the same bytes in a fetch, so one with fewer sources would run ever further ahead. Their samples share
//! MongoDB's pages, which it would then write once for each partition.

use std::time::{Duration, Instant};

/// A partition is ahead once another has not reached the start of its latest stretch of this many bytes.
const STRETCH_BYTES: usize = 4 << 20;
/// Timestamps are the producers' word, so a partition gives way for no more than this many times its stretch's length.
const LENGTHS_TO_YIELD: u32 = 3;
const LONGEST_YIELD: Duration = Duration::from_secs(2);

/// How far one partition has been fetched, in the time of its records.
#[derive(Default)]
pub(super) struct Lead {
    /// `None` where it has no backlog.
    newest_ms: Option<i64>,
    stretch: Option<Stretch>,
    yields_until: Option<Instant>,
}

#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub(super) first_ms: i64,
    began: Instant,
    bytes: usize,
}

impl Lead {
    /// Takes note of a record. Answers the stretch that it completes, if any.
    pub(super) fn note(&mut self, timestamp_ms: i64, bytes: usize) -> Option<Stretch> {
        self.newest_ms = Some(timestamp_ms);
        let start = || Stretch { first_ms: timestamp_ms, began: Instant::now(), bytes: 0 };
        self.stretch.get_or_insert_with(start).bytes += bytes;
        self.stretch.take_if(|stretch| stretch.bytes >= STRETCH_BYTES)
    }

    /// Takes note that all of the partition has been fetched.
    pub(super) fn note_end(&mut self) {
        *self = Self::default();
    }

    /// Whether it has a backlog that is older than this time.
    pub(super) fn is_before(&self, timestamp_ms: i64) -> bool {
        self.newest_ms.is_some_and(|newest_ms| newest_ms < timestamp_ms)
    }

    pub(super) fn give_way(&mut self, after: Stretch) {
        self.yields_until = Some(Instant::now() + (after.began.elapsed() * LENGTHS_TO_YIELD).min(LONGEST_YIELD));
    }

    /// The time that the others are to reach, for as long as this partition gives way to them.
    pub(super) fn awaited_ms(&self) -> Option<i64> {
        self.newest_ms.filter(|_| self.yields_until.is_some_and(|until| Instant::now() < until))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stretch_starts_at_its_first_record_and_only_a_backlog_is_behind() {
        let mut lead = Lead::default();
        assert!(!lead.is_before(i64::MAX));
        let firsts: Vec<_> = (10..15).filter_map(|ms| Some(lead.note(ms, STRETCH_BYTES / 2)?.first_ms)).collect();
        assert_eq!((firsts, lead.is_before(14), lead.is_before(15)), (vec![10, 12], false, true));
        lead.note_end();
        assert!(!lead.is_before(15));
    }

    #[test]
    fn a_partition_gives_way_for_a_bounded_time() {
        let mut lead = Lead::default();
        let stretch = lead.note(7, STRETCH_BYTES).unwrap();
        assert_eq!(lead.awaited_ms(), None);
        lead.give_way(Stretch { began: stretch.began - Duration::from_secs(5), ..stretch });
        assert_eq!(lead.awaited_ms(), Some(7));
        assert!(lead.yields_until.unwrap() <= Instant::now() + LONGEST_YIELD);
    }
}
