//! Why a partition stopped, and how long it waits before it starts again.

use std::time::Duration;

use hvdf_common::Outage;
use hvdf_common::backoff::Backoff;
use hvdf_common::channel::ChainOutage;
use hvdf_common::plugin::Retry;

#[derive(Debug, Clone)]
pub(crate) struct Stall {
    pub(crate) outage: Outage,
    /// The channel's `retry`, where that stands before the step that failed.
    pub(crate) retry: Option<Retry>,
}

impl From<Outage> for Stall {
    fn from(outage: Outage) -> Self {
        Self { outage, retry: None }
    }
}

impl From<ChainOutage> for Stall {
    fn from(failed: ChainOutage) -> Self {
        Self { outage: failed.outage, retry: failed.retry }
    }
}

/// The attempts since a partition last moved.
#[derive(Default)]
pub(crate) struct Attempts {
    /// The `retry` that the outage began under. It also covers the attempts that fail before they reach its step.
    retry: Option<Retry>,
    retried: u32,
    backoff: Backoff,
}

impl Attempts {
    pub(crate) fn next_delay(&mut self, stall: &Stall) -> Duration {
        if !stall.outage.is_stale() {
            self.retry = self.retry.or(stall.retry);
            if let Some(retry) = self.retry.filter(|retry| self.retried < retry.max_retries) {
                self.retried += 1;
                return retry.period;
            }
        }
        self.backoff.next_delay()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_comes_first_and_backoff_never_ends() {
        let period = Duration::from_secs(30);
        let mut attempts = Attempts::default();
        let first = Stall { outage: Outage::new("away"), retry: Some(Retry { max_retries: 2, period }) };
        assert!(attempts.next_delay(&Outage::stale("moved").into()) < Duration::from_secs(1));
        assert_eq!(attempts.next_delay(&first), period);
        assert_eq!(attempts.next_delay(&Outage::new("still away").into()), period);
        let later: Vec<_> = (0..100).map(|_| attempts.next_delay(&first)).collect();
        assert!(later[0] < Duration::from_secs(1), "{later:?}");
        assert!((4..=6).contains(&later[99].as_secs()), "{later:?}");
    }
}
