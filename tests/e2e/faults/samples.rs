//! What the producers send. Sample `n` is a function of the seed and `n`, so no check has to keep what was sent.

use std::ops::Range;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;

/// The source of the samples that are sent only to be deleted. They have no number.
pub(super) const DELETED_SOURCE: &str = "deleted";
const FIRST_TS: i64 = 1_700_000_000_000;
const STEP_MS: i64 = 20;
/// A sample is fewer than this many steps late.
const MAX_LATE_STEPS: i64 = 200;

#[derive(Debug, PartialEq)]
pub(super) struct Sample {
    pub(super) ts: i64,
    pub(super) source: String,
    pub(super) value: i64,
}

#[derive(Clone, Copy)]
pub(super) struct Samples {
    pub(super) seed: u64,
}

impl Samples {
    /// Times come out of order, and some samples share their source and millisecond.
    pub(super) fn get(self, n: u64) -> Sample {
        let mut random = SmallRng::seed_from_u64(self.seed.rotate_left(32) ^ n);
        let ts = latest_ts(n) - random.random_range(0..MAX_LATE_STEPS) * STEP_MS;
        Sample { ts, source: format!("s{}", random.random_range(0..16)), value: random.random_range(-1000..1_000_000) }
    }

    pub(super) fn json(self, n: u64) -> Value {
        let Sample { ts, source, value } = self.get(n);
        json!({"ts": ts, "source": source, "data": {"n": n, "v": value}})
    }
}

/// The time of sample `n`, unless it is late.
pub(super) fn latest_ts(n: u64) -> i64 {
    FIRST_TS + n as i64 * STEP_MS
}

/// The numbers of all samples that can be in a window of time.
pub(super) fn numbers_around(window: &Range<i64>) -> Range<u64> {
    let number = |ts: i64, late_steps: i64| ((ts - FIRST_TS) / STEP_MS + late_steps).max(0) as u64;
    number(window.start, 0)..number(window.end, MAX_LATE_STEPS)
}
