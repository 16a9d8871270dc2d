//! Delays between attempts during an outage.
//!
//! The `backoff` crate is unmaintained (RUSTSEC-2025-0012). This module is its only user, so that it can be replaced
//! here.

use std::time::Duration;

use backoff::backoff::Backoff as _;
use backoff::{ExponentialBackoff, ExponentialBackoffBuilder};

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(5);

/// Delays that double from 100 ms to 5 s, with jitter, and never run out.
#[derive(Debug)]
pub struct Backoff(ExponentialBackoff);

impl Default for Backoff {
    fn default() -> Self {
        let mut builder = ExponentialBackoffBuilder::new();
        builder.with_initial_interval(FIRST).with_multiplier(2.0).with_randomization_factor(0.2);
        Self(builder.with_max_interval(LONGEST).with_max_elapsed_time(None).build())
    }
}

impl Backoff {
    pub fn next_delay(&mut self) -> Duration {
        self.0.next_backoff().unwrap_or(LONGEST)
    }
}
